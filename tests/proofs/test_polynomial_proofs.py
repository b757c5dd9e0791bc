"""Proofs of polynomial programs: their bounds against closed forms, and what is not offered."""

import json
import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import scipy.stats

import polymoment as pm
from polymoment import examples
from polymoment._cli import main
from polymoment._proofs.checker.bounds import Model
from polymoment._proofs.checker.enclosure import excludes, majorants
from polymoment._proofs.checker.polynomials import Exact, packed
from polymoment._proofs.statement import statement_of


def claim(problem, bound, x=None):
    """Stands for a solve that reached this bound, where solving is not what is tested."""
    lower, upper = (-math.inf, bound) if problem.maximize else (bound, math.inf)
    x = None if x is None else np.array(x, dtype=float)
    return pm.Result(
        status="stalled", message="", x=x, values={}, objective=math.inf, lower=lower, upper=upper, method=""
    )


def shortfall(xi, **changes):
    x, y = pm.variable("x"), pm.variable("y")
    stages = {"first_cost": x, "second_cost": 3 * y, "second_constraints": [y >= xi - x, y >= 0, y <= 4]}
    return pm.TwoStageProgram(x=x, y=y, first_constraints=[x >= 0, x <= 2], **{**stages, **changes})


def tracking(xi):
    """The least mean of (x - xi)^2, which is the variance."""
    x, y = pm.variable("x"), pm.variable("y")
    return pm.TwoStageProgram(
        x=x, y=y, first_constraints=[x**2 <= 4], second_cost=y**2, second_constraints=[y == x - xi]
    )


@pytest.mark.parametrize(
    ("make", "optimum"),
    [
        (examples.bilinear_recourse, Fraction(-25, 48)),
        (examples.two_scenarios, Fraction(-1, 8)),
        (examples.induced_constraint, Fraction(35, 10000)),
        (lambda: tracking(pm.from_moments([0.5, 0.375], (0, 1))), Fraction(1, 8)),
        (lambda: tracking(pm.uniform_polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])[1]), Fraction(1, 18)),
        (lambda: tracking(pm.discrete(np.arange(33) / 32)), Fraction(17, 192)),
        (examples.motzkin, Fraction(0)),
    ],
    ids=["5.2", "two scenarios", "4.5", "moments", "triangle", "table", "motzkin"],
)
def test_lower_bounds_are_verified_close_to_the_optimum(make, optimum):
    problem = make()
    result = pm.verify(problem, pm.prove(problem, pm.solve(problem)))
    assert result.guarantee == "verified"
    assert optimum - Fraction(1, 10**4) <= Fraction(result.lower) <= optimum


def test_the_support_is_split_where_one_minorant_falls_short():
    problem = shortfall(pm.uniform(0, 1))
    proof = pm.prove(problem, claim(problem, 5 / 6, [2 / 3]), rtol=3e-2)
    assert max(len(leaf["cells"]) for leaf in proof.evidence["boxes"] if isinstance(leaf, dict)) > 1
    assert 5 / 6 - 3e-2 <= pm.verify(problem, proof).lower <= 5 / 6
    assert pm.prove(problem, claim(problem, 5 / 6, [2 / 3]), rtol=0.5).lower < 5 / 6 - 3e-2


def test_a_claim_above_the_optimum_is_never_proved(monkeypatch):
    monkeypatch.setattr("polymoment._proofs.branching.MAX_SOLVES", 12)
    problem = examples.two_scenarios()
    assert -0.126 < pm.verify(problem, pm.prove(problem, claim(problem, 0.195))).lower <= -0.125


def test_an_exactly_feasible_point_gives_the_other_bound():
    a, b = pm.variables("x", 2)
    problem = pm.PolynomialProgram(a + b, [a**2 + b**2 <= 1], maximize=True)
    result = pm.verify(problem, pm.prove(problem, pm.solve(problem)))
    assert Fraction(result.lower) ** 2 <= 2 <= Fraction(result.upper) ** 2
    assert result.gap < 1e-5 and result.objective == result.lower
    assert result.x == pytest.approx([0.5**0.5] * 2, abs=1e-4)


@pytest.mark.parametrize("equality", [False, True])
def test_a_tilted_ellipse_is_bounded_by_a_sum_of_squares(equality):
    a, b = pm.variables("x", 2)
    form = (a - 3) ** 2 + (a - 3) * b + b**2
    problem = pm.PolynomialProgram(a, [form == 3 if equality else form <= 3])
    proof = pm.prove(problem, pm.solve(problem))
    assert 1 - 1e-5 <= pm.verify(problem, proof).lower <= 1
    (position,) = (k for k, step in enumerate(proof.evidence["x_steps"]) if "reach" in step)
    for change in (
        {"reach": "1"},
        {"squares": [], "multipliers": {}},
        {"powers": [0, 2]},
        {"units": ["1/9", "1/9"]},
    ):
        steps = [
            {**step, **change} if k == position else step for k, step in enumerate(proof.evidence["x_steps"])
        ]
        with pytest.raises(pm.VerificationError, match=rf"x_steps\[{position}\]"):
            pm.verify(problem, replace(proof, evidence={**proof.evidence, "x_steps": steps}))


def test_variables_of_unequal_degrees_are_bounded_together():
    a, b = pm.variables("x", 2)
    problem = pm.PolynomialProgram(b, [(a - 2) ** 4 + (b + 1) ** 2 <= 4])
    assert -3 - 1e-5 <= pm.verify(problem, pm.prove(problem, claim(problem, -3.0))).lower <= -3


def test_infeasibility_is_proved():
    a, b = pm.variables("x", 2)
    apart = pm.PolynomialProgram(a, [a**2 + b**2 <= 1, a * b >= 0.6])
    for problem in (apart, pm.PolynomialProgram(a, [a >= 1, a <= 0]), shortfall(pm.discrete([1, 7]))):
        result = pm.verify(problem, pm.prove(problem, claim(problem, math.inf)))
        assert (result.status, result.lower) == ("infeasible", math.inf)


def test_other_cases_say_that_no_proof_is_offered():
    for problem, cause in [
        (examples.motzkin(None), "unbounded domain"),
        (shortfall(pm.from_scipy(scipy.stats.truncnorm(0, 1))), "truncnorm"),
        (examples.quartic_event(), "ChanceProgram"),
    ]:
        with pytest.raises(pm.UnsupportedError, match=f"No proof is offered.*{cause}"):
            pm.prove(problem, claim(problem, 0.0))
    with pytest.raises(pm.SizeError, match="time limit"):
        pm.prove(problem := examples.motzkin(), claim(problem, 0.0), time_limit=1e-9)


def test_moments_of_cells_match_the_laws():
    triangle, table = (
        pm.uniform_polytope([[-1, 0], [0, -1], [1, 2]], [0, 1, 3]),
        pm.discrete([1, 2, 5], [0.5, 0.3, 0.2]),
    )
    whole = Model.of(statement_of(shortfall(triangle[0] + triangle[1] + table))).support
    for powers in ((1, 0, 0), (2, 3, 0), (1, 1, 2)):
        monomial = Exact({packed(powers): 1})
        mean = whole.conditional_mean(monomial, 0).constant
        laws = triangle[0].as_symbol().law, table.as_symbol().law
        assert mean == pytest.approx(laws[0].moment(powers[:2]) * laws[1].moment(powers[2:]))
        for variable in range(3):
            halves = whole.split(variable, Fraction(1))
            assert (
                sum(half.probability * half.conditional_mean(monomial, 0).constant for half in halves) == mean
            )


def test_a_trimmed_end_never_cuts_off_a_feasible_point():
    rng, accepted = np.random.default_rng(0), 0
    for _ in range(400):
        condition = Exact(
            {packed(rng.integers(0, 3, 2).tolist()): int(rng.integers(-3, 4)) for _ in range(3)}
        )
        low, sign, end = (
            Fraction(int(rng.integers(-2, 2))),
            int(rng.choice([-1, 1])),
            Fraction(int(rng.integers(-3, 4))),
        )
        box = [(-math.inf, math.inf), (low, low + 2 if rng.random() < 0.7 else math.inf)]
        if excludes(majorants(condition, box, 0, sign), end):
            accepted += 1
            for beyond in (Fraction(1, 100), 1, 2, 3, 50):
                for other in (low, low + 1, low + 2, min(box[1][1], 1000)):
                    assert condition.substituted([sign * (end + beyond), other], [0, 0]).constant < 0
    assert accepted > 30


def test_the_command_line_saves_verifies_and_rejects(tmp_path, capsys):
    path = str(tmp_path / "proof.json")
    assert main(["solve", "two_scenarios", "--quiet", "--proof", path]) == 0
    capsys.readouterr()
    assert main(["verify", "two_scenarios", path, "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert answer["guarantee"] == "verified" and -0.1251 < answer["lower"] <= -0.125
    assert main(["verify", "bilinear_recourse", path]) == 1
    assert "another problem" in capsys.readouterr().out
    assert main(["verify", "two_scenarios", str(tmp_path / "none.json")]) == 2
    assert main(["solve", "two_scenarios", "--proof", str(tmp_path / "no" / "proof.json")]) == 2
