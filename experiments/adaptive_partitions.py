"""Forcier and Leclère's three examples: Prod-Mix with its comparison to sampling, LandS, and the CVaR portfolio."""

import time

import numpy as np
from scipy import stats

import g2apm
from experiments.report import table
from g2apm import examples, plots
from g2apm.core.plotting import save_figure

PRINTED = {
    1: (-18666.67, -16939.71),
    4: (-17744.67, -17708.00),
    7: (-17712.06, -17711.45),
    10: (-17711.57, -17711.56),
}


def point(x, digits):
    return f"({', '.join(f'{value:.{digits}f}' for value in x)})"


def prodmix(out):
    problem, width = examples.prodmix(), 3 * 50**0.5
    as_run = problem.replace(h=[problem.h[0], g2apm.uniform(4000 - width, 4000 + width)])
    stated, unrounded = (g2apm.solve(p, method="g2apm", split_blocks=False) for p in (problem, as_run))
    rows = [
        [
            ours.iteration,
            point(ours.x, 3),
            f"{ours.lower:.4f}",
            f"{ours.upper:.4f}",
            ours.cells,
            point((other.lower, other.upper), 2),
            point(PRINTED[ours.iteration], 2) if ours.iteration in PRINTED else "",
        ]
        for ours, other in zip(stated.history, unrounded.history, strict=False)
    ]
    header = ["k", "x", "lower", "best upper", "cells", "bounds with 3 sqrt(50)", "printed"]
    notes = [
        "The printed table belongs to a second capacity of 4000 ± 3 sqrt(50), which the text rounds to ± 21.",
        "Its upper bound in row 4 is a slip for -17709.00.",
    ]
    table(out, "prodmix", "Algorithm 1 on Prod-Mix", header, rows, notes)
    save_figure(plots.convergence(stated), out / "prodmix.png")


def against_sampling(out, replications, size):
    problem = examples.prodmix()
    exact = g2apm.solve(problem, rtol=1e-9)
    started = time.perf_counter()
    values = [
        g2apm.solve(problem.sample(size, seed=s), method="extensive").objective for s in range(replications)
    ]
    seconds = time.perf_counter() - started
    radius = stats.t.ppf(0.975, replications - 1) * stats.sem(values)
    rows = [
        ["partitions", f"{exact.lower:.6f}", f"{exact.upper:.6f}", f"{exact.seconds:.3g}"],
        [
            f"{replications} samples of {size:,} (95%)",
            f"{np.mean(values) - radius:.2f}",
            f"{np.mean(values) + radius:.2f}",
            f"{seconds:.3g}",
        ],
        ["printed: 100 samples of 10,000", "-17713.2", "-17708.8", ""],
    ]
    table(out, "sampling", "Prod-Mix: a bracket against sampling", ["method", "from", "to", "seconds"], rows)


def lands(out):
    problem = examples.lands()
    result = g2apm.solve(problem, method="g2apm")
    rows = [
        [
            r.iteration,
            point(r.x, 4),
            f"{r.lower:.4f}",
            f"{g2apm.evaluate(problem, r.x).objective:.4f}",
            r.cells,
        ]
        for r in result.history
    ]
    table(out, "lands", "Algorithm 1 on LandS", ["k", "x", "lower", "objective at x", "cells"], rows)
    save_figure(plots.partition(problem, result.x), out / "lands.png")


def portfolios(out, sizes, outcomes):
    cases = {f"{n} assets, normal": examples.cvar(n) for n in sizes}
    cases["10 assets, normal, short sales"] = examples.cvar(10, short_sales=True)
    law = examples.cvar(10).random_variables[0].as_symbol().law
    cases[f"10 assets, table of {outcomes:,}"] = examples.cvar(
        returns=law.sample(outcomes, np.random.default_rng(0))
    )
    rows = []
    for name, problem in cases.items():
        result = g2apm.solve(problem)
        cells = sorted(g2apm.adapted_partition(problem, result.x), key=lambda cell: cell.probability)
        normal = cells[0].A[0]
        alignment = normal @ result.x / np.linalg.norm(normal) / np.linalg.norm(result.x)
        shares = " + ".join(f"{cell.probability:.4f}" for cell in cells)
        rows.append([name, result.lower, result.upper, result.value_at_risk, shares, f"{alignment:.9f}"])
    header = [
        "returns",
        "lower",
        "upper",
        "value at risk",
        "cell probabilities",
        "cosine of boundary normal and x",
    ]
    note = "The adapted partition is the two half-spaces in which the loss -r'x is above and below the value at risk."
    table(out, "cvar", "The 95% CVaR portfolio", header, rows, [note])


def frontier(out, points):
    problem, result, rows = examples.cvar(10), None, []
    for target in np.linspace(0.025, 0.115, points):
        result = g2apm.solve(problem.replace(b=[1, target]), start=result)
        rows.append([f"{target:.4f}", -result.mean, result.lower, result.upper, len(result.history)])
    header = ["least mean return", "mean return", "CVaR from", "CVaR to", "iterations"]
    table(out, "frontier", "The mean-CVaR frontier of 10 assets", header, rows)


def run(out, quick):
    prodmix(out)
    against_sampling(out, *((5, 500) if quick else (100, 10_000)))
    lands(out)
    portfolios(out, *(([10], 1000) if quick else ([10, 100], 100_000)))
    frontier(out, 3 if quick else 20)
