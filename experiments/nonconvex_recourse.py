"""The examples of Zhong, Cui and Nie (doi 10.1137/23M1615516): printed, recomputed and true.

The true values come from closed forms of the recourse, with no semidefinite program.
"""

from pathlib import Path

import numpy as np
from scipy import integrate, optimize, stats

import polymoment as pm
from experiments.report import table
from g2apm.core.plotting import axes_or_new, save_figure

HEADER = ["example", "quantity", "printed", "ours", "true optimum"]


def cubic_objective(x):
    """Example 4.3: the cost is least at an end of the interval or where its derivative vanishes."""

    def recourse(xi):
        turning = np.roots([3 * (x + xi), -2 * xi, x])
        y = np.clip([x - xi, x + xi, *turning.real], x - xi, x + xi)
        return np.min((x + xi) * y**3 - xi * y**2 + x * y)

    return integrate.quad(recourse, 0, 1, epsabs=1e-10)[0]


def shipment_optimum():
    """Example 5.4 (i) at the price 1: -2.3, plus 0.1 for each unit by which store 1 or 3 wants less than 2."""
    law = stats.truncnorm(0, 1)

    def shortfall(slope, offset):
        start = np.clip(-offset / slope, 0, 1)
        mean = (stats.norm.pdf(start) - stats.norm.pdf(1)) / (stats.norm.cdf(1) - 0.5)
        return slope * mean + offset * law.sf(start)

    def loss(b):
        return law.pdf(b) * (shortfall(2, -1 - 0.5 * b) + shortfall(3, -2.94 + 0.1 * b))

    return -2.3 + 0.1 * integrate.quad(loss, 0, 1)[0]


def least(function, low, high):
    return optimize.minimize_scalar(function, bounds=(low, high), options={"xatol": 1e-9}).fun


def true_optima():
    """The minimisers of 5.1 and 5.3 lie on the unit circle."""
    cos, sin = np.cos, np.sin
    return {
        "4.3": least(cubic_objective, -0.5, -0.2),
        "5.1": least(lambda t: 2 * cos(t) * sin(t) ** 2 - cos(t) ** 2 + (cos(t) - 1.2) * sin(t), 1.6, 3),
        "5.2": -25 / 48,
        "5.3": least(lambda t: cos(t) * sin(t) - (10 - cos(t)) / 2, 1.6, 3),
        "5.4 (i)": shipment_optimum(),
        "5.4 (ii)": -2.25,
    }


PROBLEMS = {
    "4.3": pm.examples.cubic_recourse,
    "5.1": pm.examples.known_moments,
    "5.2": pm.examples.bilinear_recourse,
    "5.3": pm.examples.ten_variable_recourse,
    "5.4 (i)": pm.examples.shipment,
    "5.4 (ii)": pm.examples.shipment_scenarios,
}
PRINTED_GAPS = {"4.3": 0.025, "5.1": 0.0009, "5.2": 0.0027, "5.3": 0.058, "5.4 (i)": 0.2, "5.4 (ii)": 0.25}


def published_runs(quick):
    """(example, setting, problem, keywords of solve, printed bound of each loop).

    The quick runs replace the three largest relaxations by order 1 with products of constraints.
    """
    examples, one_loop = pm.examples, {"method": "joint", "max_iterations": 1}
    printed = {(1, 2, 2): -1.1018, (1, 3, 2): -0.9883, (2, 2, 2): -0.7821, (2, 3, 3): -0.6296}
    for order, bound in list(printed.items())[: 1 if quick else 4]:
        yield "4.3", order, examples.cubic_recourse(), {**one_loop, "order": order}, [bound]
    problem = examples.known_moments()
    uniform = {problem.xi[0]: pm.uniform(0, 1)}
    yield (
        "5.1",
        (2, 2, 2),
        problem,
        {"method": "joint", "order": (2, 2, 2), "atol": 1e-3, "measure": uniform},
        [-2.5801],
    )
    printed = {(2, 4, 3): [-0.5800, -0.5834, -0.5800, -0.5617], (4, 4, 4): [-0.5225]}
    for order, bounds in list(printed.items())[: 1 if quick else 2]:
        yield (
            "5.2",
            order,
            examples.bilinear_recourse(),
            {"method": "joint", "order": order, "atol": 0.1},
            bounds,
        )
    order, products = (1, 2) if quick else (2, 1)
    note = ", products" * quick
    keywords = {"method": "joint", "order": (2, 2, order), "products": products}
    problem = examples.ten_variable_recourse(radius=20)
    yield (
        "5.3",
        f"(2, 2, {order}){note}, y in [-20, 20]",
        problem,
        {**keywords, "atol": 0.06, "max_iterations": 2},
        [-5.9750, -5.9379],
    )
    bounds = [-2.5568, -2.3005, -2.3000, -2.3000, -2.2999][: 2 if quick else 5]
    yield (
        "5.4 (i)",
        f"(2, 2, {order}){note}",
        examples.shipment(),
        {**keywords, "atol": 0.01, "max_iterations": len(bounds)},
        bounds,
    )
    keywords = {"method": "scenarios", "order": (order + 1, order), "products": products, "atol": 0.3}
    yield "5.4 (ii)", f"({order + 1}, {order}){note}", examples.shipment_scenarios(), keywords, [-2.3030]


ERRATA = [
    "4.3: the printed f(-0.3555) = -0.6042 is a sample average below the true optimum, so it is no upper bound.",
    "5.1: the printed polynomial is an under-estimator, but not the optimal one for the uniform measure. "
    "The algorithm needs two loops, not one.",
    "5.2: the printed values of f are exact integrals, not the stated 100-point averages. Table 2's values "
    "are not values of f, and one lies below the lower bound. The bounds are not monotone, in spite of cut (3.2).",
    "5.3: as printed, y is unbounded and the relaxation of order 2 has no feasible point, so the printed "
    "bounds reflect a solver's tolerances. Here each entry of y is bounded by 20.",
    "5.4 (i): the printed f(1) = -2.1 is impossible, since the recourse there never exceeds -2.194. "
    "The gap after five loops is 0.0125, not 0.2.",
    "5.4 (ii): f(1) is -2.25, not -2.05. The printed cubic fits the scenarios with a1 = -0.5 alone, "
    'and the printed "k = 4" is the degree, that is, order 2.',
]


def published(out, quick, optima):
    rows = []
    for name, setting, problem, keywords, printed in published_runs(quick):
        result = pm.solve(problem, **keywords)
        for t, loop in enumerate(result.loops):
            paper = f"{printed[t]:.4f}" if t < len(printed) else ""
            rows.append(
                [f"{name} at {setting}", f"lower bound, loop {t + 1}", paper, loop.bound, optima[name]]
            )
        rows.append([f"{name} at {setting}", "upper bound", "", result.upper, optima[name]])
        if len(problem.x) == 1 and (not quick or name == "5.2"):
            figure = pm.plots.underestimator(problem, result, points=7 if quick else 21)
            figure.axes[0].set_title(f"Example {name} at {setting}", loc="left")
            digits = "".join(c for c in f"{name}_{keywords['order']}" if c.isalnum() or c == "_")
            save_figure(figure, out / f"recourse_{digits}.png")
    table(out, "recourse_published", "The published algorithms", HEADER, rows, ERRATA)


def small_examples(out):
    rows = []
    for order, products in ((2, 1), (3, 1), (2, 2), (2, 3)):
        keywords = {"method": "joint", "order": (3, order), "products": products, "max_iterations": 1}
        value = pm.solve(pm.examples.polynomial_recourse(), **keywords).relaxation_value
        rows.append(
            ["2.9", f"integral of the cubic, order {order}, products of {products}", "", value, 1 / 12]
        )
    result = pm.solve(pm.examples.induced_constraint(), method="scenarios", order=2, max_iterations=1)
    x = np.linspace(0, 1, 1001)
    first, second = result.loops[0].underestimators
    rows.append(["4.5", "largest error of p1", "4e-4", np.abs(-0.2 * x**2 - 0.01 * x - first(x)).max(), ""])
    errors = np.abs(0.2 * x**2 - second(x))
    rows.append(["4.5", "largest error of p2 on [0, 1]", "7e-5", errors.max(), ""])
    rows.append(["4.5", "largest error of p2 on [0.2, 1]", "", errors[x >= 0.2].max(), ""])
    result = pm.solve(
        pm.examples.two_scenarios(), method="scenarios", order=(1, 1), atol=0.1, max_iterations=2
    )
    reached = np.array([[p(loop.x)[0] for p in loop.underestimators] for loop in result.loops])
    rows.append(
        ["two scenarios", "output of Algorithm 3.2 as printed", "", reached.max(axis=0).mean(), -0.125]
    )
    rows.append(["two scenarios", "valid lower bound", "", result.lower, -0.125])
    notes = [
        "2.9: the quadratic module does not reach the polynomial recourse; products of three constraints do.",
        "4.5: the second scenario has no recourse for x < 0.2, and the printed error of p2 holds only beyond that.",
        "Algorithm 3.2 adds up each scenario's best value at different points, which is no lower bound. "
        "The largest minimum of the surrogates is one.",
    ]
    table(out, "recourse_small", "Exactness, and a counterexample", [*HEADER[:4], "true"], rows, notes)


def default_method(out, quick, optima):
    rows, ax = [], axes_or_new()
    for name, make in PROBLEMS.items():
        if quick and name not in ("5.1", "5.2"):
            continue
        result = pm.solve(make())
        holds = "yes" if optima[name] in result.bracket else "NO"
        rows.append(
            [name, result.lower, optima[name], result.upper, holds, f"{result.gap:.1e}", PRINTED_GAPS[name]]
        )
        ax.semilogy(
            *zip(*((record.iteration, record.gap) for record in result.history), strict=True),
            ".-",
            label=name,
        )
    ax.set(xlabel="iteration", ylabel="gap")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend(frameon=False)
    save_figure(ax.figure, out / "recourse_gaps.png")
    header = ["example", "lower", "true optimum", "upper", "holds", "gap", "printed gap"]
    table(out, "recourse_default", "Products of constraints, and branching", header, rows)


def run(out: Path, quick: bool) -> None:
    out.mkdir(parents=True, exist_ok=True)
    optima = true_optima()
    small_examples(out)
    published(out, quick, optima)
    default_method(out, quick, optima)
