"""How often the 95% interval of method "saa" holds a known optimum."""

import math

from scipy import stats

import g2apm
from experiments.report import table


def shortage_cost():
    """Stock at 1, or buy late at 4. The skewed demand is the hard case for Student's interval."""
    demand = stats.lognorm(0.5)
    problem = g2apm.TwoStageLP(
        c=[1], q=[4], W=[[1]], T=[[1]], h=[g2apm.from_scipy(demand)], second_sense=">="
    )
    return problem, 4 * math.exp(0.125) * stats.norm.cdf(0.5 - stats.norm.ppf(0.75))


def newsvendor_profit():
    """Buy at 1 and sell at 3, up to a demand on six values: the best order is 8."""
    values, probabilities = [1, 3, 4, 8, 9, 14], [0.07, 0.21, 0.3, 0.19, 0.13, 0.1]
    demand = g2apm.discrete(values, probabilities)
    problem = g2apm.TwoStageLP(
        maximize=True, c=[-1], q=[3], W=[[1], [1]], T=[[-1], [0]], h=[0, demand], second_sense="<="
    )
    return problem, 3 * sum(p * min(value, 8) for value, p in zip(values, probabilities, strict=True)) - 8


def run(out, quick):
    trials, rows = 3 if quick else 1000, []
    cases = {
        "minimising, lognormal demand": shortage_cost(),
        "maximising, discrete demand": newsvendor_profit(),
    }
    for name, (problem, optimum) in cases.items():
        results = [g2apm.solve(problem, method="saa", rtol=0.05, seed=seed) for seed in range(trials)]
        above, below = sum(r.lower > optimum for r in results), sum(r.upper < optimum for r in results)
        width = sum(r.gap for r in results) / trials
        rows.append([name, optimum, f"{trials - above - below} of {trials}", above, below, f"{width:.3g}"])
    header = ["problem", "optimum", "covered", "lower too high", "upper too low", "mean width"]
    note = "Each trial is a whole solve at rtol 0.05: trial rounds, then the fresh round that is reported."
    table(out, "coverage", "Coverage of the 95% interval", header, rows, [note])
