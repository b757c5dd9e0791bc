"""Deterministic bounds under other laws, against HiGHS on a sample of them."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import g2apm
from g2apm import examples

from .continuous import solve_checked
from .harness import Row, in_fresh_process, speedup, timed
from .peers import highs_extensive

PEER_SECONDS = 15  # HiGHS is stopped here, which can only flatter it
MOST_GIGABYTES = 1.0
MOST_SLOWDOWN = 5


def lattice_capacity(d):
    """capacity(d) with each demand on 100 points: 100 ** d scenarios."""
    return examples.capacity(d, [g2apm.discrete(np.arange(100) * 12 / d / 100) for _ in range(d)])


def lognormal_lands():
    return examples.lands([g2apm.from_scipy(stats.lognorm(0.25, scale=5)), 3, 2], backup_cost=100)


def expansion(hours=26_280):
    """Wind, coal and two kinds of gas plant over three years of hours, with a lognormal price of gas."""
    rng, hour = np.random.default_rng(0), np.arange(hours)
    load = 700 + 150 * np.sin(2 * np.pi * hour / 24) + 100 * np.cos(2 * np.pi * hour / 8760)
    table = g2apm.scenarios(pd.DataFrame({"load": rng.normal(load, 40), "wind": rng.beta(1.5, 3, hours)}))
    gas = g2apm.from_scipy(stats.lognorm(0.4, scale=5))
    return g2apm.TwoStageLP(
        c=[14, 22, 9, 5],
        q=[0, 30, 7 * gas, 11 * gas, 1000],
        W=np.vstack((np.eye(4, 5), np.ones(5))),
        T={(0, 0): -table["wind"], (1, 1): -1, (2, 2): -1, (3, 3): -1},
        h=[0, 0, 0, 0, table["load"]],
        second_sense=["<="] * 4 + [">="],
    )


def solve_expansion():
    result = g2apm.solve(expansion(), rtol=1e-4, require="numerical")
    if result.status != "optimal":
        raise AssertionError(f"The expansion problem was not solved: {result}")


def peer(build, samples):
    seconds, optimum = highs_extensive(build(), samples, time_limit=PEER_SECONDS)
    return f"HiGHS, {samples:,} samples" + ", stopped" * (optimum is None), seconds


def product_rows(d, rtol, optimum, samples):
    """Measured in a process of its own, so the time includes loading the kernels."""
    build, case = partial(lattice_capacity, d), f"capacity({d}), 1e{2 * d} scenarios, to {rtol:g}"
    seconds, gigabytes, _ = in_fresh_process(solve_checked, build, rtol, optimum)
    return [
        speedup(case, seconds, *peer(build, samples), 1 / MOST_SLOWDOWN),
        Row(
            f"{case}: memory",
            f"{gigabytes:.2f} GB",
            "",
            "",
            f"< {MOST_GIGABYTES:g} GB",
            gigabytes < MOST_GIGABYTES,
        ),
    ]


def run(quick):
    samples = 1_000 if quick else 10_000
    solve_checked(partial(lattice_capacity, 4), 1e-2, 221.2049222)  # a first run compiles the kernels
    rows = product_rows(4, 1e-4 if quick else 1e-6, 221.2049222, samples)
    if not quick:
        rows += product_rows(6, 1e-3, 221.0933435, samples)
    for case, build, optimum in [
        ("LandS, lognormal demand,", lognormal_lands, 378.6327729),
        ("Prod-Mix, four products,", examples.prodmix4, -17712.172470),
        ("Random costs", examples.random_costs, 350 / 47),
    ]:
        seconds = timed(partial(solve_checked, build, 1e-6, optimum), 3)[0]
        rows.append(speedup(f"{case} to 1e-06", seconds, *peer(build, samples)))
    seconds = timed(solve_expansion, 2)[0]
    rows.append(speedup("26,280 hours and a lognormal price to 0.0001", seconds, *peer(expansion, samples)))
    return rows
