"""The experiments of Zhu, Oster and Khoo, "S-SOS: stochastic sum-of-squares for parametric polynomial optimization"."""

import math
from pathlib import Path

import numpy as np

import polymoment as pm
from experiments.report import table
from g2apm.core.plotting import save_figure
from polymoment import examples

OPTIMUM = math.pi / 4 - 2 / 3
# dimension, radius, noise, pinned, clusters, sensors; the printed distances of S-SOS and Monte Carlo; instances here
TABLE_1 = [
    (1, 0.5, 0.3, 0, 1, 10, 0.94, 2.61, 7),
    (1, 1.0, 0.3, 0, 1, 10, 0.29, 1.10, 7),
    (1, 1.5, 0.3, 0, 1, 10, 0.11, 0.86, 7),
    (1, 1.5, 0.3, 2, 1, 10, 0.24, 1.06, 7),
    (1, 1.5, 0.3, 4, 1, 10, 0.10, 0.61, 7),
    (1, 1.5, 0.3, 6, 1, 10, 0.06, 0.48, 7),
    (1, 1.5, 0.3, 8, 1, 10, 0.04, 0.31, 7),
    (2, 1.5, 0.1, 0, 9, 9, 2.86, 1562.39, 3),
    (2, 1.5, 0.1, 0, 9, 15, 3.25, 1848.65, 1),
]


def _quadratic(out, quick):
    problem, rows = examples.noisy_quadratic(), []
    for order in (2, 3) if quick else range(2, 11):
        result = pm.solve(problem, order=order, samples=0)
        nodes, weights = np.polynomial.legendre.leggauss(2 * math.ceil(order / 2))
        rule = float(weights @ (nodes**4 / (1 + nodes**2))) / 2
        rows.append([order, result.relaxation_value, rule, result.lower, f"{OPTIMUM - result.lower:.2e}"])
        if order == 2:
            out.mkdir(parents=True, exist_ok=True)
            save_figure(pm.plots.bound_function(problem, result), out / "stochastic_sos_bound.png")
    default = pm.solve(problem)
    notes = [
        "The values match the Gauss-Legendre rule of 2 ceil(s/2) nodes on the true optimum, so they rise in pairs.",
        f"The default solve brackets pi/4 - 2/3 = {OPTIMUM:.10f} by [{default.lower:.10f}, {default.upper:.10f}], "
        f"with {default.history[-1].cells} cells.",
    ]
    table(
        out,
        "stochastic_sos_quadratic",
        "The quadratic example",
        ["s", "value", "Gauss rule", "lower", "below the optimum"],
        rows,
        notes,
    )


def _gaussian(out, quick):
    rows = []
    for std in (0.1,) if quick else (0.1, 0.5, 1.0):
        problem = examples.noisy_quadratic(pm.normal(0, std))
        first, refined = pm.solve(problem, order=2, samples=0), pm.solve(problem)
        rows.append([std, first.lower, std**4 / (1 + std**2), refined.lower, refined.upper])
    header = ["std", "lower at s=2", "its closed form", "default lower", "default upper"]
    table(out, "stochastic_sos_gaussian", "Gaussian noise", header, rows)


def _distances(network, samples):
    """The distance of S-SOS and of Monte Carlo from a random and from a fair start, and the bound's share."""
    result = pm.solve(network, order=2, solver="splitting", samples=0)
    found = [network.mahalanobis(result.mean, result.covariance)]
    for start in ("random", "nominal"):
        points = network.monte_carlo(samples, start)[0]
        found.append(network.mahalanobis(points.mean(axis=0), np.cov(points.T)))
    return result, [*found, result.lower / result.upper if math.isfinite(result.gap) else math.nan]


def _sensors(out, quick):
    rows = []
    for dimension, radius, noise, pinned, clusters, sensors, printed, baseline, count in (
        TABLE_1[5:6] if quick else TABLE_1
    ):
        measured, full = [], math.comb(dimension * sensors + clusters + 2, 2)
        for seed in range(1 if quick else count):
            shape = {"radius": radius, "noise": noise, "clusters": clusters, "pinned": pinned}
            network = examples.sensor_network(sensors, dimension, seed=seed, **shape)
            result, found = _distances(network, 10 if quick else 50)
            measured.append(found)
        if dimension == 2 or (quick or pinned == 4):
            save_figure(
                pm.plots.sensors(network, result), out / f"stochastic_sos_sensors_{dimension}d_{sensors}.png"
            )
        ours, random, fair = (f"{value:.2f}" for value in np.median(measured, axis=0)[:3])
        shares = [found[3] for found in measured if not math.isnan(found[3])]
        share = f"{np.median(shares):.1%} ({len(shares)})" if shares else "none"
        sizes = f"{full}/{pm.relax(network, order=2).blocks[0]}"
        rows.append(
            [
                dimension,
                radius,
                pinned,
                sensors,
                sizes,
                len(measured),
                printed,
                ours,
                baseline,
                random,
                fair,
                share,
            ]
        )
    header = [
        "dim",
        "radius",
        "pinned",
        "N",
        "basis full/used",
        "runs",
        "S-SOS printed",
        "S-SOS",
        "MC printed",
        "MC, random start",
        "MC, fair start",
        "lower/upper (runs)",
    ]
    notes = [
        "Entries are median Mahalanobis distances from the true positions. The paper took 20 runs for each row.",
        "The paper does not give its generator in full, so these networks are a reconstruction, and the printed "
        "distances are not targets. Pinned sensors are substituted, which shrinks the basis used.",
        "The fair start is the best local fit to the mean distances, of six per coordinate. It ignores the truth.",
        "The distance falls as the estimated variance grows: random starts that end in different minima can "
        "score well with a useless estimate.",
        "lower/upper is the median ratio of the two numerical bounds, over the runs that have both.",
    ]
    table(out, "stochastic_sos_table_1", "Table 1: sensor network localisation", header, rows, notes)


def run(out: Path, quick: bool) -> None:
    _quadratic(out, quick)
    _gaussian(out, quick)
    _sensors(out, quick)
