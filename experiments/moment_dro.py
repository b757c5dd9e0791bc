"""The examples of Nie, Yang, Zhong and Zhou, "Distributionally robust optimization with moment ambiguity sets"."""

from pathlib import Path

import numpy as np

import polymoment as pm
from experiments.report import table
from g2apm.core.plotting import save_figure
from polymoment import examples

CASES = [
    ("5.1", examples.robust_interval, -0.0326),
    ("5.2", examples.robust_disc, 0.0160),
    ("5.3", examples.robust_triangle, -7.0017),
    ("5.4, convex hull", examples.robust_annulus, -12.6420),
    ("5.5 as printed", lambda: examples.robust_portfolio(as_published=True), -1.0136),
    ("5.5 corrected", examples.robust_portfolio, -1.0136),
    ("5.6", examples.safe_order, -7.5),
    *(
        (
            f"5.7, N={n}, {name}",
            lambda n=n, fixed=fixed: examples.sampled_portfolio(n, as_published=not fixed),
            printed,
        )
        for name, fixed in (("as printed", False), ("corrected", True))
        for n, printed in ((50, -0.9711), (100, -0.9743), (200, -0.9749))
    ),
]


def _vector(values):
    return "(" + ", ".join(f"{value:.4f}" for value in np.round(values, 4) + 0.0) + ")"


def _published(out, quick):
    values, laws = [], []
    for name, build, printed in CASES[:2] if quick else CASES:
        problem = build()
        result = pm.solve(problem)
        agrees = "yes" if abs(result.objective - printed) <= 1e-4 else "no"
        values.append(
            [
                name,
                printed,
                result.lower,
                result.upper,
                agrees,
                result.order,
                result.status,
                _vector(result.x),
            ]
        )
        case = result.worst_case
        laws += [
            [name, _vector(atom), f"{weight:.4f}"]
            for atom, weight in zip(case.atoms, case.weights, strict=True)
        ]
        if name in ("5.1", "5.2", "5.3", "5.5 corrected"):
            out.mkdir(parents=True, exist_ok=True)
            save_figure(
                pm.plots.worst_case(problem, result),
                out / f"moment_dro_atoms_{name[:3].replace('.', '_')}.png",
            )
    notes = [
        "The published results of 5.5 and 5.7 belong to two losses that differ from the printed ones, and those "
        "of 5.7 also to lower limits a tenth of the printed ones.",
        "The sphere of moments in 5.4 is not convex. The published result is that of the ball.",
    ]
    header = ["example", "printed", "lower", "upper", "agrees", "order", "status", "x"]
    table(out, "moment_dro_values", "Robust programs: values and decisions", header, values, notes)
    note = "Where a portfolio holds one asset alone, other laws are equally bad."
    table(out, "moment_dro_atoms", "Worst-case laws", ["example", "atom", "weight"], laws, [note])


def _orders(out):
    rows = []
    for order in (2, 3):
        result = pm.solve(examples.robust_triangle(), order=order, max_iterations=1)
        rows.append([order, result.relaxation_value, result.lower, result.upper, result.status])
    note = "At order 2 the pair's value lies above the optimum, so it is no lower bound."
    table(
        out,
        "moment_dro_orders",
        "Example 5.3 by order",
        ["order", "pair's value", "lower", "upper", "status"],
        rows,
        [note],
    )


def _newsvendor(out, quick):
    rows = []
    for std in (20.0,) if quick else (5.0, 20.0, 50.0):
        result = pm.solve(examples.newsvendor(mean=100, std=std, cost=2, price=5, salvage=1))
        order, profit = 100 + std / 2 * (3**0.5 - 3**-0.5), 300 - std * 3**0.5
        rows.append([std, f"{result.x[0]:.3f}", f"{order:.3f}", result.lower, result.upper, profit])
    header = ["std", "order", "Scarf's order", "lower", "upper", "Scarf's profit"]
    table(out, "moment_dro_newsvendor", "The newsvendor against Scarf's rule", header, rows)


def run(out: Path, quick: bool) -> None:
    _published(out, quick)
    if not quick:
        _orders(out)
    _newsvendor(out, quick)
