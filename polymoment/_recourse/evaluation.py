"""Brackets on the expected recourse at one decision, cell by cell."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from g2apm.core.types import Floats
from polymoment._recourse.cells import Cell, Rows
from polymoment._recourse.estimates import Estimator, PointBound, Task
from polymoment._recourse.policy import PolicyProblem
from polymoment._relaxation import PolynomialSet, monomials
from polymoment._sdp import Settings
from polymoment._tuning import least_order

#: A finite law with at most this many scenarios starts with one cell for each.
MAX_INITIAL_SCENARIOS = 32
#: How far above the least order that of a cell is raised unasked.
MAX_EXTRA_ORDERS = 3

# Each round refines the cells that hold this share of the gap.
_BULK = 0.6
# Splits per random variable after which a cell without a policy is given up.
_POLICY_PATIENCE = 4
_MAX_FAILING_CELLS = 24
_RANDOM_STARTS = 4


@dataclass(frozen=True)
class Part:
    """A cell, and the order of its relaxations."""

    cell: Cell
    order: int


class Evaluator:
    """Lower bounds from relaxations and upper bounds from policies, remembered for each x and cell."""

    def __init__(self, estimator: Estimator, order: int | None) -> None:
        self.estimator, self.stages = estimator, estimator.stages
        least = least_order(int(self.stages.rows.degrees.max()))
        self._highest_order = least + MAX_EXTRA_ORDERS if order is None else order
        cells = self.stages.support.scenarios(MAX_INITIAL_SCENARIOS) or [self.stages.support]
        self.initial = [Part(cell, order or 1) for cell in cells]
        self._bounds: dict[tuple[bytes, Part], PointBound] = {}
        self._costs: dict[tuple[bytes, Part], float] = {}

    def lower(self, x: Floats, parts: Sequence[Part]) -> Floats:
        """Bounds on each cell's conditional mean; +inf proves that x is infeasible."""
        key = x.tobytes()
        new = [part for part in parts if (key, part) not in self._bounds]
        tasks = [self.estimator.point_task(x, part.cell, part.order) for part in new]
        self._bounds.update(zip(((key, part) for part in new), self.estimator.run(tasks), strict=True))
        return np.array([self._bounds[key, part].value for part in parts])

    def upper(self, x: Floats, parts: Sequence[Part], tolerance: float) -> Floats:
        """The conditional mean of a feasible policy on each cell; +inf where none was found."""
        key = x.tobytes()
        self.lower(x, parts)
        new = [part for part in parts if (key, part) not in self._costs]
        tasks = [self._policy_task(x, part.cell, self._bounds[key, part], tolerance) for part in new]
        self._costs.update(zip(((key, part) for part in new), self.estimator.run(tasks), strict=True))
        return np.array([self._costs[key, part] for part in parts])

    def _policy_task(self, x: Floats, cell: Cell, bound: PointBound, tolerance: float) -> Task[float]:
        search = self._policy_problem(x, cell)
        if search is None or bound.value == math.inf:
            return _no_policy
        exponents = np.zeros((len(search.needed), len(self.stages.xi)), dtype=int)
        exponents[:, search.parameters - len(x)] = search.needed
        moments, known = np.zeros(len(exponents)), cell.knows(exponents)
        moments[known] = cell.moments(exponents[known])
        return partial(_policy_cost, search, moments, _starts(search, bound), bound.value + tolerance)

    def _policy_problem(self, x: Floats, cell: Cell) -> PolicyProblem | None:
        """The richest policy that can be checked, and whose cost the known moments can integrate."""
        stages = self.stages
        in_xi, in_y = stages.cost.exponents[:, stages.xi], stages.cost.exponents[:, stages.y].sum(axis=1)
        for degree in (None, 1, 0):
            # A term's degree in one law grows by at most its degree in y, times that of the policy.
            growth = len(stages.xi) if degree is None else degree
            raised = in_xi[:, None] + growth * in_y[:, None, None] * np.eye(len(stages.xi), dtype=int)
            if cell.knows(raised.reshape(len(in_xi) * len(stages.xi), len(stages.xi))).all():
                search = PolicyProblem(stages.cost, stages.at(x, cell), len(stages.y), degree)
                if search.affordable:
                    return search
        return None

    def refine(self, x: Floats, parts: Sequence[Part], gaps: Floats) -> tuple[dict[Part, list[Part]], float]:
        """Replacements for the parts with the largest weighted gaps, and the gap that none can reduce."""
        replacements: dict[Part, list[Part]] = {}
        covered = stuck = 0.0
        for index in np.argsort(-gaps):
            if gaps[index] <= 0 or covered >= _BULK * (gaps.sum() - stuck):
                break
            if finer := self._finer(x, parts[index], gaps[index] / parts[index].cell.probability):
                replacements[parts[index]], covered = finer, covered + gaps[index]
            else:
                stuck += gaps[index]
        return replacements, stuck

    def refine_failures(self, failing: Sequence[Part]) -> dict[Part, list[Part]]:
        """Replacements for parts without a policy; none if they are too many or already small."""
        deepest = _POLICY_PATIENCE * len(self.stages.xi)
        if len(failing) > _MAX_FAILING_CELLS:
            return {}
        replacements = {}
        for part in failing:
            # A small table can always be split into its scenarios, each of which needs no policy.
            patient = part.cell.depth < deepest or part.cell.scenarios(MAX_INITIAL_SCENARIOS) is not None
            finer = (self._halved(part) if patient else []) or (
                self._raised(part) if part.cell.is_point else []
            )
            if not finer:
                return {}
            replacements[part] = finer
        return replacements

    def _finer(self, x: Floats, part: Part, gap: float) -> list[Part]:
        halves = self._halved(part)
        if not halves or (not self.stages.is_linear_in_y and self._pointwise_gap(x, part, gap) > gap / 2):
            return self._raised(part)
        return halves

    def _halved(self, part: Part) -> list[Part]:
        return [replace(part, cell=half) for half in self.stages.halves(part.cell) or ()]

    def _raised(self, part: Part) -> list[Part]:
        order = self.estimator.scheme(self.stages.over(self.stages.first, part.cell), part.order).order + 1
        allowed = order <= self._highest_order and self.estimator.can_afford(part.cell, order)
        return [replace(part, order=order)] if allowed else []

    def _pointwise_gap(self, x: Floats, part: Part, gap: float) -> float:
        """The gap that remains with xi fixed too, which no splitting can remove."""
        cell = part.cell
        center, radius = (cell.lower + cell.upper) / 2, (cell.upper - cell.lower) / 2
        mean = center + radius * cell.moments(monomials(len(center), 1)[1:])
        point = [replace(part, cell=point_cell(cell, mean))]
        difference = float(self.upper(x, point, gap / 10)[0] - self.lower(x, point)[0])
        return difference if math.isfinite(difference) else 0.0


def point_cell(like: Cell, point: Floats) -> Cell:
    pieces = (
        Rows.of(piece, point[at][None], np.ones(1))
        for piece, at in zip(like.pieces, like.positions, strict=True)
    )
    return Cell(tuple(pieces), like.positions)


def probabilities(parts: Sequence[Part]) -> Floats:
    return np.array([part.cell.probability for part in parts])


def replaced(parts: Sequence[Part], replacements: dict[Part, list[Part]]) -> list[Part]:
    return [new for part in parts for new in replacements.get(part, [part])]


def _starts(search: PolicyProblem, bound: PointBound) -> Floats:
    """The regression of y on xi under the pseudo-moments, then the same moved as far as y scatters."""
    u, y, covariance = search.parameters, search.outputs, bound.covariance
    slopes = np.linalg.pinv(covariance[np.ix_(u, u)], rcond=1e-6) @ covariance[np.ix_(u, y)]
    degrees = search.basis.sum(axis=1)
    start = (search.basis * (degrees == 1)[:, None]) @ slopes
    start[0] = bound.mean[y] - bound.mean[u] @ slopes
    values, vectors = np.linalg.eigh(covariance[np.ix_(y, y)] - covariance[np.ix_(y, u)] @ slopes)
    scatter = (vectors * np.sqrt(np.maximum(values, 0.0))).T
    noise = np.random.default_rng(0).normal(size=(_RANDOM_STARTS, len(y))) @ scatter
    moves = [np.zeros(len(y))]
    if values[-1] > 1e-6:
        moves += [scatter[-1], -scatter[-1], *noise[: _RANDOM_STARTS if len(y) > 1 else 0]]
    return start + (degrees == 0)[:, None] * np.array(moves)[:, None]


def _policy_cost(
    search: PolicyProblem, moments: Floats, starts: Floats, enough: float, settings: Settings
) -> float:
    policy = search.solve(moments, starts, enough, settings.time_limit)
    return math.inf if policy is None else policy.cost


def _no_policy(settings: Settings) -> float:
    return math.inf


def first_stage_cost(evaluator: Evaluator, x: Floats) -> tuple[float, float]:
    """The first-stage cost at x, from below and from above."""
    stages = evaluator.stages
    value = float(stages.first_cost(x))
    rounding = float(stages.first.within(x, x).rounding(PolynomialSet.of([stages.first_cost], len(x)))[0])
    return value - rounding, value + rounding


@dataclass
class Evaluation:
    """A bracket on the objective at x that `step` narrows. A lower bound of +inf proves x infeasible."""

    evaluator: Evaluator
    x: Floats
    parts: list[Part]
    lower: float = -math.inf
    upper: float = math.inf

    def step(self, tolerance: float) -> bool:
        """Bound the current cells, then refine them. False if no refinement can help."""
        evaluator, x, parts = self.evaluator, self.x, self.parts
        weights, (least, most) = probabilities(parts), first_stage_cost(evaluator, x)
        below = evaluator.lower(x, parts)
        self.lower = math.inf if math.inf in below else max(self.lower, least + float(weights @ below))
        if self.lower == math.inf:
            return False
        above = evaluator.upper(x, parts, tolerance / 4)
        self.upper = min(self.upper, most + float(weights @ above))
        if failing := [part for part, cost in zip(parts, above, strict=True) if cost == math.inf]:
            probes = [
                Part(probe, part.order) for part in failing[:_MAX_FAILING_CELLS] for probe in part.cell.probes
            ]
            if math.inf in evaluator.lower(x, probes):
                self.lower = math.inf
                return False
            replacements = evaluator.refine_failures(failing)
        elif self.upper - self.lower <= tolerance:
            return False
        else:
            replacements, stuck = evaluator.refine(x, parts, weights * (above - below))
            replacements = replacements if stuck < 0.95 * (self.upper - self.lower) else {}
        self.parts = replaced(parts, replacements)
        return bool(replacements)
