"""The judgement of a decision and of claims that came from another solver."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from g2apm.core.errors import InputError
from g2apm.core.options import Options, as_decision
from g2apm.core.report import Report, checked_claims, judge
from g2apm.core.result import Guarantee, Result, Status
from g2apm.core.tracker import Clock
from g2apm.core.types import Floats
from polymoment._dispatch import own_keywords, require_problem, split_keywords
from polymoment._problem import Problem, names_of
from polymoment._relaxation import Polynomial, Region, RegionSearch, lower_constraints

#: Tolerance of the verdicts, relative and absolute, when the user gives none.
DEFAULT_TOLERANCE = 1e-4
#: The furthest that a decision is moved to make it feasible, relative to its size.
MAX_PROJECTION = 1e-6


def certify(
    problem: Problem,
    x: Any = None,
    *,
    value: float | None = None,
    lower: float | None = None,
    upper: float | None = None,
    **options: Any,
) -> Report:
    """Judge a decision, and what is claimed for it.

    Args:
        x: An array, a mapping of names or a result. One that misses the constraints by rounding is
            projected onto them, with a note.
        value: The objective claimed at x.
        lower: A claimed lower bound on the optimum.
        upper: A claimed upper bound on the optimum.
        **options: As for `solve`. `rtol` and `atol` are the tolerance of the verdicts, and
            `time_limit` covers the whole call.
    """
    shared, own = split_keywords(require_problem(problem)._solve, options)
    claims = checked_claims(value=value, lower=lower, upper=upper)
    if x is None and value is not None:
        raise InputError("A claimed value belongs to a decision. Give x too, or claim it as a bound.")
    clock = Clock(shared.time_limit)
    notes: list[str] = []
    point = at_x = feasible = None
    start = shared.start
    if x is not None:
        point = _projected(problem, as_decision(x, names_of(problem)), notes)
        keywords = {name: own[name] for name in own_keywords(problem._evaluate) if name in own}
        at_x = problem._evaluate(point, _inner(shared, clock.remaining / 2, method="auto"), **keywords)
        feasible = _feasibility(at_x, problem.maximize)
        start = point if feasible and start is None else start
    interrupted = at_x is not None and at_x.status == Status.INTERRUPTED
    best = problem._solve(_inner(shared, 0.0 if interrupted else clock.remaining, start=start), **own)
    # An absolute tolerance must not swallow an objective that is small throughout.
    sizes = [abs(found.objective) for found in (best, at_x) if found and math.isfinite(found.objective)]
    atol = max(
        DEFAULT_TOLERANCE * min(max(sizes, default=1.0), 1.0), 10 * best.gap * (best.status == Status.OPTIMAL)
    )
    return judge(
        best,
        at_x,
        x=point,
        names=names_of(problem),
        feasible=feasible,
        claims=claims,
        options=shared.with_default_gap(rtol=DEFAULT_TOLERANCE, atol=atol),
        maximize=problem.maximize,
        notes=notes,
    )


def _inner(options: Options, seconds: float, **changes: Any) -> Options:
    """Options for brackets well inside the tolerance of the verdicts."""
    rtol, atol = (None if gap is None else gap / 4 for gap in (options.rtol, options.atol))
    limit = seconds if seconds < math.inf else None
    return replace(options, **{"rtol": rtol, "atol": atol, "time_limit": limit, "start": None, **changes})


def _feasibility(at_x: Result, maximize: bool) -> bool | None:
    if at_x.status == Status.INFEASIBLE:
        return False
    attained, guarantee = (
        (-at_x.lower, at_x.lower_guarantee) if maximize else (at_x.upper, at_x.upper_guarantee)
    )
    return True if attained < math.inf and guarantee != Guarantee.STATISTICAL else None


def _projected(problem: Problem, point: Floats, notes: list[str]) -> Floats:
    """The point, or a feasible one within rounding of it."""
    size = len(point)
    reach = MAX_PROJECTION * np.maximum(np.abs(point), np.abs(point).max() or 1.0)
    region = Region(*lower_constraints(problem.constraints, problem.x), point - reach, point + reach)
    search = RegionSearch(Polynomial.constant(0.0, size), region)
    near = None if search.check(point) else search.nearby(point)
    if near is None:
        return point
    notes.append(
        f"x missed its constraints by rounding, and was moved by {np.abs(near.point - point).max():.2g}."
    )
    return near.point
