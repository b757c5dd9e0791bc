"""Every method against an independent extensive form, on seeded random problems."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from random_problems import assert_brackets, random_case

import g2apm


def varied_case(seed):
    return random_case(seed, random_recourse=seed % 3 == 0, integer=seed % 5 == 0, risk=seed % 4 == 1)


@pytest.mark.parametrize("seed", range(90))
def test_finite_laws_agree_with_the_extensive_form_in_any_units(seed):
    case = varied_case(seed)
    problem = case.rescaled(np.random.default_rng(seed), 6 * (seed % 2)).problem()
    for method in ("extensive", "lshaped", "g2apm"):
        result = g2apm.solve(problem, method=method)
        assert_brackets(result, case.optimum(), case.maximize)
        for before, after in itertools.pairwise(result.history):
            rounding = 1e-9 * max(abs(after.lower), 10)
            assert after.lower >= before.lower - rounding or math.isinf(after.lower)
            assert after.upper <= before.upper + rounding


def test_the_random_problems_have_every_outcome():
    optima = [(case := varied_case(seed)).optimum() * (-1 if case.maximize else 1) for seed in range(40)]
    assert {math.inf, -math.inf} < set(optima) and sum(map(math.isfinite, optima)) > 15


@pytest.mark.parametrize("seed", range(100, 140))
def test_evaluations_and_their_cuts(seed):
    case = random_case(seed, random_recourse=seed % 3 == 0, risk=seed % 4 == 1)
    case = replace(case, A=case.A[:0], b=case.b[:0], first_sense=case.first_sense[:0])
    problem, rng, sign = case.problem(), np.random.default_rng(seed), -1 if case.maximize else 1
    x, *others = np.clip(rng.integers(-3, 4, (6, len(case.c))), *case.x_bounds.T)
    result = g2apm.evaluate(problem, x)
    assert_brackets(result, case.optimum(x), case.maximize)
    assert result.x.tolist() == x.tolist()
    if result.status == "optimal":
        assert result.cut(x) + case.c @ x + 1.5 == pytest.approx(result.objective, rel=1e-6, abs=1e-8)
        for other in others:
            assert sign * (case.optimum(other) - 1.5 - case.c @ other - result.cut(other)) >= -1e-8
        assert result.subgradient == pytest.approx(case.c + result.cut.slope)
    elif result.status == "infeasible":
        assert result.feasibility_cut(x) > 0
        assert all(result.feasibility_cut(z) <= 1e-8 for z in others if sign * case.optimum(z) < math.inf)


@pytest.mark.parametrize("seed", range(200, 260))
def test_a_conflict_is_infeasible_on_its_own(seed):
    case = random_case(seed, complete=False)
    table = g2apm.scenarios(
        case.table, case.probabilities, names=[str(j) for j in range(case.table.shape[1])]
    )
    problem = case.problem(table)
    result = g2apm.solve(problem)
    assert (result.conflict is not None) == (case.optimum() == (-math.inf if case.maximize else math.inf))
    if result.conflict is None:
        return
    first = np.isin(problem.first_row_names, result.conflict.first_rows)
    second = np.isin(problem.second_row_names, result.conflict.second_rows)
    named = [
        next(row for row in case.table if all(row[int(name)] == value for name, value in realisation.items()))
        for realisation in result.conflict.realisations
    ] or case.table[:1]
    core = replace(
        case,
        A=case.A[first],
        b=case.b[first],
        first_sense=case.first_sense[first],
        W=case.W[:, second],
        T=case.T[:, second],
        h=case.h[:, second],
        second_sense=case.second_sense[second],
        table=np.array(named),
        probabilities=np.full(len(named), 1 / len(named)),
    )
    assert core.optimum() == case.optimum()


@pytest.mark.parametrize("seed", range(300, 330))
def test_duals_are_slopes_in_b(seed):
    case = random_case(seed, complete=True)
    case = replace(case, x_bounds=np.clip(case.x_bounds, -9, 9))
    result = g2apm.solve(case.problem(), method=("lshaped", "extensive")[seed % 2], atol=1e-8)
    assert (result.duals is None) == math.isinf(case.optimum())
    if result.duals is not None:
        for step in np.random.default_rng(seed).normal(size=(4, len(case.b))):
            beyond = replace(case, b=case.b + step).optimum() - result.objective - result.duals @ step
            assert beyond * (-1 if case.maximize else 1) >= -1e-7


@pytest.mark.parametrize("seed", range(400, 424))
def test_uniform_laws_lie_between_jensen_and_the_corners(seed):
    """On a grid, cell centres give a lower bound and cell corners an upper one."""
    case = random_case(seed, risk=seed % 4 == 1, complete=seed % 3 > 0)
    case = replace(case, x_bounds=np.clip(case.x_bounds, -9, 9))
    d, sign, steps = case.table.shape[1], -1 if case.maximize else 1, 6

    def on_grid(points, weights):
        table = np.array(list(itertools.product(points, repeat=d)))
        probabilities = np.prod(list(itertools.product(weights / weights.sum(), repeat=d)), axis=1)
        return sign * replace(case, table=table, probabilities=probabilities).optimum()

    edges = np.linspace(-1, 1, steps + 1)
    below = on_grid((edges[1:] + edges[:-1]) / 2, np.ones(steps))
    above = on_grid(edges, np.r_[1.0, [2] * (steps - 1), 1])
    problem = case.rescaled(np.random.default_rng(seed), 6).problem([g2apm.uniform(-1, 1) for _ in range(d)])
    results = [g2apm.solve(problem, method=method) for method in ("lshaped", "g2apm")]
    for result in results:
        lower, upper = sorted((sign * result.lower, sign * result.upper))
        assert result.status == {math.inf: "infeasible", -math.inf: "unbounded"}.get(above, "optimal")
        assert below - 1e-8 <= upper and lower <= above + 1e-8
    assert max(result.lower for result in results) <= min(result.upper for result in results) + 1e-8
