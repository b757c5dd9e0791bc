"""The default method: branch on x and on the support, with a low-order minorant on each box and cell."""

from __future__ import annotations

import heapq
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from g2apm.core.result import Status
from g2apm.core.tracker import Stop
from g2apm.core.types import Floats
from polymoment._recourse.evaluation import Part, first_stage_cost, probabilities, replaced
from polymoment._recourse.first_stage import SurrogateMinimum, minimise_surrogate, spread_over, with_cut
from polymoment._recourse.result import BoxBound, Surrogate, Tile, TwoStageResult
from polymoment._recourse.search import Search
from polymoment._relaxation import Certificate, Polynomial, Region, RegionSearch
from polymoment._relaxation.intervals import propagate

_SAMPLE_POINTS = 256
# Boxes narrower than this share of the first are not split.
_LEAST_WIDTH = 1e-8
_MAX_CUTS = 40


@dataclass(frozen=True)
class Entry:
    """A cell's minorant, and its expectation as a polynomial in x scaled to `box`."""

    certificate: Certificate
    expectation: Polynomial
    box: Region

    def on(self, box: Region) -> Polynomial:
        return self.expectation if box is self.box else self.box.rebased(self.expectation, box)


@dataclass(frozen=True)
class Node:
    """A tile of x. `box` is the part of it that may be feasible, with the feasibility cuts found so far."""

    tile: Tile
    box: Region
    parts: list[Part]
    entries: dict[Part, Entry]
    minimum: SurrogateMinimum | None = None
    recourse: Polynomial | None = None
    tried: Floats | None = None

    @property
    def lower(self) -> float:
        return self.tile.bound.value


class Branching(Search):
    def solve(self) -> TwoStageResult:
        self._open: list[tuple[float, int, Node]] = []
        self._closed: list[Node] = []
        self._numbers = itertools.count()
        self._surrogate: Polynomial | None = None
        # The best point whose lower bound is known but for which no policy was found.
        self._fallback: tuple[float, Floats | None] = (math.inf, None)
        stop = self.run(self._search)
        sign = -1.0 if self.problem.maximize else 1.0
        nodes = [*self._closed, *(node for _, _, node in self._open)]
        return self.tracker.result(
            TwoStageResult,
            stop,
            "branching",
            f"Branching on x and on the support made {len(nodes)} box(es).",
            surrogate=self._surrogate and Surrogate(self._surrogate * sign, self.problem.x),
            _evidence=tuple(node.tile for node in nodes),
        )

    def _search(self) -> Stop:
        tracker, first = self.tracker, self.evaluator.stages.first
        whole = Tile(first.lower, first.upper, BoxBound(-math.inf, first, (), None))
        root = Node(whole, first, self.evaluator.initial, {})
        if self.start is not None and (
            near := RegionSearch(self.problem._first_cost, first).nearby(self.start)
        ):
            self._upper(near.point, root.parts, self.tolerance(0.0))
        self._push(self._bounded([root], refresh=True))
        while True:
            tracker.offer_lower(
                min(node.lower for node in (*self._closed, *(n for _, _, n in self._open[:1])))
            )
            if tracker.lower == math.inf and tracker.x is None:
                return Stop(Status.INFEASIBLE, "No decision has a recourse on the whole support.")
            node = self._open[0][2] if self._open else None
            tracker.record(
                node.minimum.x if node and node.minimum else tracker.x, len(node.parts) if node else 0
            )
            tracker.check()
            if node is None or node.lower >= self._threshold():
                reason = "Neither smaller boxes and cells nor an affordable order can narrow the gap."
                return self.finish(Status.STALLED, reason, self._fallback[1])
            if self.spent:
                return self.out_of_budget(self._fallback[1])
            # The node stays in the queue while it is worked on, so that a stop leaves a full cover.
            successors = self._advance(node)
            heapq.heappop(self._open)
            self._closed += [] if successors else [node]
            self._push(successors)

    def _push(self, nodes: list[Node]) -> None:
        for node in nodes:
            heapq.heappush(self._open, (node.lower, next(self._numbers), node))

    def _threshold(self) -> float:
        """A node whose bound reaches this needs no more work."""
        if self.tracker.upper < math.inf:
            # Once some node is stuck, the others need only be raised as far as it is.
            stuck = min((node.lower for node in self._closed), default=math.inf)
            return min(self.tracker.upper - self.tolerance(0.0), stuck)
        return self._fallback[0] - 100 * self.tolerance(self._fallback[0])

    def _advance(self, node: Node) -> list[Node]:
        """Attack the largest cause of a node's gap. An empty list says that nothing can."""
        if node.minimum is None or node.minimum.x is None:
            return self._split(node, everywhere=True)
        x = self._trial_point(node)
        node, evaluator = replace(node, tried=x), self.evaluator
        weights, below = probabilities(node.parts), evaluator.lower(x, node.parts)
        if math.inf in below:
            return self._cut(
                node, x, [p for p, bound in zip(node.parts, below, strict=True) if bound == math.inf]
            )
        at_x = first_stage_cost(evaluator, x)[0] + float(weights @ below)
        box_gap, tolerance = at_x - node.lower, self.tolerance(at_x)
        loose_master = node.minimum.value - node.minimum.bound > box_gap / 2
        if at_x >= self.tracker.upper:
            return self._split(node, everywhere=loose_master)
        above = self._upper(x, node.parts, tolerance)
        if failing := [part for part, cost in zip(node.parts, above, strict=True) if cost == math.inf]:
            if cut := self._cut(node, x, failing, or_split=False):
                return cut
            if replacements := evaluator.refine_failures(failing):
                return self._refined(node, replacements)
            self._fallback = min(self._fallback, (at_x, x), key=lambda pair: pair[0])
            return self._split(node, everywhere=loose_master) if box_gap > tolerance / 2 else []
        if node.lower >= self.tracker.upper - self.tolerance(at_x):
            return [node]
        gaps, stuck = weights * (above - below), 0.0
        if gaps.sum() > box_gap:
            replacements, stuck = evaluator.refine(x, node.parts, gaps)
            if replacements and gaps.sum() - stuck > max(box_gap, stuck / 20, tolerance / 4):
                return self._refined(node, replacements)
        return self._split(node, everywhere=loose_master) if box_gap > max(stuck / 20, tolerance / 4) else []

    def _trial_point(self, node: Node) -> Floats:
        """The surrogate's minimiser, or a point already evaluated where the surrogate is nearly as low."""
        minimum, box = node.minimum, node.box
        assert minimum is not None and minimum.x is not None and node.recourse is not None
        slack = (self.tracker.upper - node.lower) / 5
        for x in (self.tracker.x, node.tried) if slack < math.inf else ():
            if (
                x is not None
                and np.all((box.lower <= x) & (x <= box.upper))
                and np.all(box.inequalities(x) >= -1e-12)
            ):
                value = self.evaluator.stages.first_cost(x) + node.recourse(box.scaled_point(x))
                if value <= minimum.value + slack:
                    return x
        return minimum.x

    def _upper(self, x: Floats, parts: list[Part], tolerance: float) -> Floats:
        above = self.evaluator.upper(x, parts, tolerance / 4)
        self.tracker.offer_upper(
            first_stage_cost(self.evaluator, x)[1] + float(probabilities(parts) @ above), x
        )
        return above

    def _cut(self, node: Node, x: Floats, suspects: list[Part], *, or_split: bool = True) -> list[Node]:
        """Cut x off. Where that fails for an x that is known to be infeasible, a smaller box may succeed."""
        estimator, box = self.evaluator.estimator, node.box
        if len(box.inequalities) - len(estimator.stages.first.inequalities) < _MAX_CUTS:
            for part in suspects:
                cut = estimator.feasibility_cut(box, x, part.cell, part.order)
                if cut is not None and cut(x) < 0:
                    return self._bounded([replace(node, box=with_cut(box, cut), tried=None)], refresh=True)
        if not or_split:
            return []
        replacements = self.evaluator.refine_failures(suspects)
        return self._refined(node, replacements) if replacements else self._split(node, everywhere=False)

    def _refined(self, node: Node, replacements: dict[Part, list[Part]]) -> list[Node]:
        return self._bounded([replace(node, parts=replaced(node.parts, replacements))], refresh=False)

    def _split(self, node: Node, *, everywhere: bool) -> list[Node]:
        """Halve the widest side; unless `everywhere`, among those that the second stage sees."""
        stages, box, tile = self.evaluator.stages, node.box, node.tile
        widths = box.radius / np.where(stages.first.radius > 0, stages.first.radius, 1.0)
        axis = int(np.argmax(widths if everywhere or not stages.linked.any() else widths * stages.linked))
        if widths[axis] < _LEAST_WIDTH:
            return []
        at = np.arange(len(widths)) == axis
        halves = [
            replace(node, tile=replace(tile, upper=np.where(at, box.center, tile.upper))),
            replace(node, tile=replace(tile, lower=np.where(at, box.center, tile.lower))),
        ]
        return self._bounded(halves, refresh=True)

    def _bounded(self, nodes: list[Node], *, refresh: bool) -> list[Node]:
        """Compute the missing minorants of these nodes, or with `refresh` all, and then their bounds."""
        estimator = self.evaluator.estimator
        nodes = [self._narrowed(node) for node in nodes] if refresh else nodes
        weightings = [None if node.box.is_empty else spread_over(node.box, _SAMPLE_POINTS) for node in nodes]
        wanted = [
            (index, part, weighting)
            for index, (node, weighting) in enumerate(zip(nodes, weightings, strict=True))
            for part in node.parts
            if weighting is not None and (refresh or part not in node.entries)
        ]
        tasks = [estimator.minorant_task(nodes[i].box, part.cell, part.order, w) for i, part, w in wanted]
        entries = [
            {part: node.entries[part] for part in node.parts if part in node.entries} for node in nodes
        ]
        empty = [node.box.is_empty for node in nodes]
        for (index, part, weighting), found in zip(wanted, estimator.run(tasks), strict=True):
            empty[index] |= found.empty
            if found.certificate is None:
                continue
            box, older = nodes[index].box, entries[index].get(part)
            inherited = older and older.on(box)
            if inherited is None or inherited.coefficients @ weighting(inherited.exponents) <= found.integral:
                expectation = estimator.expectation(found.certificate.minorant, part.cell)
                entries[index][part] = Entry(found.certificate, expectation, box)
        return [
            replace(node, tile=replace(node.tile, bound=BoxBound(math.inf, node.box, (), None)), minimum=None)
            if void
            else self._with_bound(replace(node, entries=own))
            for node, own, void in zip(nodes, entries, empty, strict=True)
        ]

    def _narrowed(self, node: Node) -> Node:
        box = node.box
        ends = np.maximum(box.lower, node.tile.lower), np.minimum(box.upper, node.tile.upper)
        return replace(node, box=box.within(*propagate(box.inequalities, box.equalities, *ends)))

    def _with_bound(self, node: Node) -> Node:
        stages, box, tracker = self.evaluator.stages, node.box, self.tracker
        if len(node.entries) < len(node.parts):
            return replace(node, minimum=None)
        recourse = Polynomial.total(
            [node.entries[part].on(box) for part in node.parts], probabilities(node.parts)
        )
        gap = tracker.upper - node.lower
        tolerance = max(self.tolerance(node.lower) / 4, gap / 20 if gap < math.inf else 0.0)
        settings = self.tuning.settings(tracker.clock)
        minimum = minimise_surrogate(
            stages.first, box, stages.first_cost, recourse, tolerance, settings, node.tried
        )
        if np.array_equal([node.tile.lower, node.tile.upper], [stages.first.lower, stages.first.upper]):
            self._surrogate = stages.first_cost + box.unscaled(recourse)
        tile = node.tile
        if minimum.bound > node.lower:
            minorants = tuple((part.cell, node.entries[part].certificate) for part in node.parts)
            tile = replace(tile, bound=BoxBound(minimum.bound, box, minorants, minimum.certificate))
        return replace(node, tile=tile, minimum=minimum, recourse=recourse)
