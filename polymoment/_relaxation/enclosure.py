"""A box that is proved to hold a semialgebraic set."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from g2apm.core.tracker import Clock
from g2apm.core.types import Floats
from polymoment._relaxation.exponents import count_monomials
from polymoment._relaxation.intervals import propagate
from polymoment._relaxation.measure import Polynomials
from polymoment._relaxation.minorant import MinorantProgram, Scheme
from polymoment._relaxation.polynomial import Polynomial, PolynomialSet
from polymoment._relaxation.region import Region
from polymoment._sdp import Settings

#: Most moments of a relaxation that is solved only to bound one variable.
MAX_ENCLOSURE_MOMENTS = 500


def enclosing_box(
    variables: int,
    inequalities: Polynomials = (),
    equalities: Polynomials = (),
    lower: ArrayLike = -math.inf,
    upper: ArrayLike = math.inf,
    clock: Clock | None = None,
) -> tuple[Floats, Floats]:
    """Bounds on each variable over {g >= 0, h = 0} within a given box.

    An end that could not be bounded is infinite. If the set is proved empty, lower > upper.
    """
    region = enclosed(
        Region(
            PolynomialSet.of(inequalities, variables),
            PolynomialSet.of(equalities, variables),
            np.full(variables, lower, dtype=float),
            np.full(variables, upper, dtype=float),
        ),
        clock,
    )
    return region.lower, region.upper


def enclosed(region: Region, clock: Clock | None = None) -> Region:
    """The region in a smaller box: by interval propagation, then by relaxations where that fails."""
    region = _propagated(region)
    if region.is_empty or region.bounded.all():
        return region
    joint = region.inequalities.joined(region.equalities).uses
    coupled = joint[joint.sum(axis=1) > 1].any(axis=0)
    loose = np.flatnonzero(coupled & ~region.bounded)
    if not len(loose):
        return region
    origin = np.clip(0.0, region.lower, region.upper)
    return tightened(region.balanced(origin), loose.tolist(), clock)


def tightened(region: Region, variables: Iterable[int], clock: Clock | None = None) -> Region:
    """Bound each of these variables from both sides by a relaxation of the least order."""
    clock = clock or Clock()
    scheme = Scheme(max(1, (region.degree + 1) // 2))
    if count_monomials(len(region.free), 2 * scheme.order) > MAX_ENCLOSURE_MOMENTS:
        return region
    for variable in variables:
        lower, upper = region.lower.copy(), region.upper.copy()
        for sign, ends in ((1.0, lower), (-1.0, upper)):
            clock.check()
            objective = Polynomial.variable(variable, region.variables) * sign
            least = MinorantProgram(objective, region, scheme).solve(Settings(time_limit=clock.remaining))
            ends[variable] = sign * max(sign * ends[variable], least.integral)
        region = region.within(lower, upper)
        if region.is_empty:
            return region
    return _propagated(region)


def _propagated(region: Region) -> Region:
    return region.within(*propagate(region.inequalities, region.equalities, region.lower, region.upper))
