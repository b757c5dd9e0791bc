"""Other solvers' answers, judged: HiGHS on samples, and a local optimiser on a nonconvex problem."""

from scipy import optimize

import g2apm
import polymoment as pm
from experiments.report import table
from g2apm import examples

HEADER = [
    "their value",
    "true value at x",
    "verdict",
    "at most this far off",
    "their value, as true",
    "as a lower bound",
]


def row(claimed, report):
    claims = report.claims
    return [
        claimed,
        report.value.upper,
        report.verdict,
        f"{report.suboptimality:.3g}",
        claims["value"],
        claims["lower"],
    ]


def sampled(out, sizes):
    rows = []
    for name, problem in (("Prod-Mix", examples.prodmix()), ("LandS", examples.lands())):
        for size in sizes:
            theirs = g2apm.solve(problem.sample(size, seed=size), method="extensive")
            report = g2apm.certify(problem, theirs.x, value=theirs.objective, lower=theirs.objective)
            rows.append([name, f"{size:,}", *row(theirs.objective, report)])
    table(out, "sampled", "HiGHS on sampled extensive forms", ["problem", "samples", *HEADER], rows)


def local(out):
    """The expected recourse has a minimum on each side of 0; which one a descent finds depends on its start."""
    problem, rows = pm.examples.bilinear_recourse(), []

    def objective(x):
        return pm.evaluate(problem, x).objective

    for start in (0.12, -0.8):
        theirs = optimize.minimize(objective, [start], method="Nelder-Mead", bounds=[(-1, 1)], tol=1e-4)
        report = pm.certify(problem, theirs.x, value=theirs.fun, lower=theirs.fun)
        rows.append([start, f"{theirs.x[0]:.4f}", *row(float(theirs.fun), report)])
    table(out, "local", "SciPy's Nelder-Mead on a nonconvex recourse", ["start", "their x", *HEADER], rows)


def run(out, quick):
    sampled(out, [100] if quick else [100, 1000, 10_000])
    local(out)
