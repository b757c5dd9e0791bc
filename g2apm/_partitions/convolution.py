"""Brackets for a block that sees one linear form of independent variables, by convolution on a lattice.

Each term of the form is binned with one step. Below, the sum of the bins' numbers picks a dual: those events
have exact probabilities and means, so the cut holds at every x. Above, each term is spread to the ends of its
bin with its mean kept, which can only raise a convex cost. The bracket shrinks with the square of the step.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._model.block import Block
from ..core.types import Floats, Ints
from .axes import Scalar, Table, Terms
from .cover import Cover, Pieces, cell_moments, generic_forms
from .oracle import Evaluation, FeasibilityCut, Oracle, Resources
from .scalar import upper_envelope

MAX_TERMS = 500
MAX_LATTICE_POINTS = 2**22  # summed over the terms; about 200 MB
_FEWEST_POINTS = 256


@dataclass(frozen=True, eq=False)
class _Binned:
    """A term of the form whose bin k is [start + k step, start + (k + 1) step].

    Atom i has the probability `masses[i]`, lies in bin `bins[i]`, and adds `sums[i]` to the mean of the
    term's own variables. `spread` is the law on the bins' ends, and `excess` what clipping took off each side.
    """

    start: float
    bins: Ints
    masses: Floats
    sums: Floats
    spread: Floats
    excess: Floats

    @property
    def mean_place(self) -> float:
        """Where within its bin the term lies on average, from 0 to 1."""
        return float(self.spread @ np.arange(len(self.spread)) - self.masses @ self.bins)

    @staticmethod
    def of(start: float, bins: Ints, masses: Floats, sums: Floats, upper: Floats, excess: Floats) -> _Binned:
        """`upper` is the part of each atom's probability that goes to the upper end of its bin."""
        length = int(bins.max()) + 2
        upper = np.clip(upper, 0.0, masses)
        spread = np.bincount(bins, masses - upper, length) + np.bincount(bins + 1, upper, length)
        return _Binned(start, bins, masses, sums, spread, excess)


def _bin_scalar(scalar: Scalar, weight: float, ends: Floats, step: float) -> _Binned:
    """weight * scalar, clipped to `ends`."""
    bins = np.arange(max(math.ceil((ends[1] - ends[0]) / step), 1))
    forwards = slice(None, None, 1 if weight > 0 else -1)
    low, high = np.clip(ends[forwards] / weight, scalar.low, scalar.high)
    masses, sums = (part[forwards] for part in scalar.split(((ends[0] + step * bins[1:]) / weight)[forwards]))
    excess = np.where([low, -high] > scalar.support * [1, -1], scalar.excess_outside(low, high), 0.0)
    clipped = weight * sums
    clipped[0] += abs(weight) * excess[forwards][0]
    clipped[-1] -= abs(weight) * excess[forwards][1]
    upper = (clipped - masses * ends[0]) / step - masses * bins
    beyond_own_clip = abs(weight) * (excess - scalar.excess)[forwards]
    return _Binned.of(ends[0], bins, masses, sums[:, None], upper, beyond_own_clip)


def _bin_table(table: Table, values: Floats, step: float) -> _Binned:
    start, masses = float(values.min()), table.probabilities
    bins, shares = np.divmod((values - start) / step, 1.0)
    return _Binned.of(
        start, bins.astype(np.int64), masses, table.rows * masses[:, None], shares * masses, np.zeros(2)
    )


class FormOracle(Oracle):
    description = "a convolution of one linear form"

    def __init__(self, block: Block, resources: Resources) -> None:
        super().__init__(block, resources)
        self._cover = Cover(block, resources.clock)
        self._points, self._gap = _FEWEST_POINTS, 0.0  # of the last bracket

    @classmethod
    def obstacle(cls, block: Block) -> str | None:
        from ..geometry.domains import row_space

        if not block.fixed_recourse:
            return "q or W is random"
        if not Terms.fits(block.space):
            return "a uniform_polytope meets another kind of law in one block"
        if len(block.space.factors) > MAX_TERMS:
            return f"{len(block.space.factors):,} independent variables meet in one block"
        forms = generic_forms(block)
        forms = forms[forms.any(axis=1)]
        if len(row_space(forms[:3].T)) > 1 or len(row_space(forms.T)) > 1:
            return "its variables reach a block through more than one linear form"
        return None

    def evaluate(self, x: Floats, tolerance: float) -> Evaluation | list[FeasibilityCut]:
        pieces = self._cover.pieces(x)
        if isinstance(pieces, list):
            return pieces
        most = MAX_LATTICE_POINTS // (len(pieces.terms.scalars) + len(pieces.terms.tables) + 1)
        line = _Line(pieces)
        tolerance, gap, points = max(tolerance, 1e-300), math.inf, 0
        while gap > max(tolerance, line.noise) and points < most:
            wanted = 1.2 * self._points * math.sqrt(self._gap / max(tolerance, line.noise, 1e-300))
            points = int(min(max(wanted, _FEWEST_POINTS, 2 * points), 64 * self._points, most))
            self.resources.clock.check()
            found = pieces.evaluation(self.block, x, *line.integrate(points))
            previous, gap = gap, found.upper - found.lower
            self._points, self._gap = points, gap
            if gap > 0.9 * previous and points > 2**16:  # what is left is not the lattice's doing
                break
        return found


class _Line:
    """The pieces at one x as lines in the form s = weights @ (xi - origin)."""

    def __init__(self, pieces: Pieces) -> None:
        self._terms, gradients = pieces.terms, pieces.gradients
        form = gradients[np.abs(gradients).sum(axis=1).argmax()]
        form = form / (np.linalg.norm(form) or 1.0)
        intercepts, slopes = pieces.intercepts + gradients @ self._terms.origin, gradients @ form
        self._count = len(slopes)
        self._lines, self._kinks = upper_envelope(intercepts, slopes)
        self._intercepts, self._slopes = intercepts[self._lines], slopes[self._lines]
        self._weights = self._terms.directions @ form
        self._values = [table.rows @ form[table.positions] for table in self._terms.tables]
        self._means = np.array([scalar.mean for scalar in self._terms.scalars])
        self._mean = float(self._weights @ self._means) + sum(
            float(table.probabilities @ values)
            for table, values in zip(self._terms.tables, self._values, strict=True)
        )
        self.noise = 1e-12 * float(np.abs(self._intercepts).max() + np.abs(self._slopes * self._mean).max())

    def _ranges(self, points: int) -> Floats:
        """Each term's range. A tail is cut where it is rare, or where the others rarely bring the sum back."""

        def ranges(mass: float) -> Floats:
            own = [
                np.sort(w * np.array(s.bulk(mass)))
                for s, w in zip(self._terms.scalars, self._weights, strict=True)
            ]
            return np.array(own + [(values.min(), values.max()) for values in self._values])

        wide, usual = ranges(max(points**-2.0 / 100, 1e-15)), ranges(0.1 / points)
        if not len(self._kinks):
            return wide
        passed = self._kinks[[0, -1]] - (usual.sum(axis=0) - usual)[:, ::-1]
        # What is clipped piles up at the end, which must be further from a kink than the lattice can blur.
        margin = np.diff(usual).sum() * max(0.01, 4 * (len(usual) + 1) / points)
        count = len(self._weights)
        wide[:count] = np.clip(passed + np.array([-margin, margin]), wide[:, :1], wide[:, 1:])[:count]
        return wide

    def integrate(self, points: int) -> tuple[Floats, float, int]:
        """The moments of one cell for each piece, the upper bound for the clipped terms, and the cells in use."""
        from scipy import fft

        terms, ranges = self._terms, self._ranges(points)
        step = float(np.diff(ranges).sum()) / points or 1.0
        moving = np.flatnonzero(self._weights)
        binned = [_bin_scalar(terms.scalars[j], self._weights[j], ranges[j], step) for j in moving]
        binned += [
            _bin_table(table, values, step) for table, values in zip(terms.tables, self._values, strict=True)
        ]
        used = sum(len(term.spread) - 1 for term in binned) + 1
        length, start = fft.next_fast_len(used, real=True), sum(term.start for term in binned)

        spectrum = np.ones(length // 2 + 1, dtype=complex)
        for term in binned:
            spectrum *= fft.rfft(term.spread, length)
        lattice = start + step * np.arange(used)
        line = np.searchsorted(self._kinks, lattice)
        costs = self._intercepts[line] + self._slopes[line] * lattice
        excess = sum((term.excess for term in binned), np.zeros(2))
        upper = float(fft.irfft(spectrum, length)[:used] @ costs + self._slopes[[0, -1]] @ (excess * [-1, 1]))
        upper += 1e-15 * (len(binned) + 1) * float(np.abs(costs).max())  # the transforms' rounding

        shift = start + step * sum(term.mean_place for term in binned)
        last_bins = np.floor(np.clip((self._kinks - shift) / step, -1, used)).astype(np.int64)
        spectra = [fft.rfft(np.bincount(term.bins, term.masses), length) for term in binned]
        masses, parts = np.eye(len(self._lines))[np.searchsorted(self._kinks, self._mean)], []
        for term, others in zip(binned, _products_without_each(spectra), strict=True):
            cdf = np.concatenate(([0.0], np.cumsum(fft.irfft(others, length)[:used])))
            below = [cdf[np.clip(last - term.bins + 1, 0, used)] for last in last_bins]
            parts.append(
                np.diff([0 * term.sums[0], *(p @ term.sums for p in below), term.sums.sum(axis=0)], axis=0)
            )
            masses = np.diff([0.0, *(p @ term.masses for p in below), 1.0])
        sums = np.outer(masses, self._means)
        for j, part in zip(moving, parts, strict=False):
            sums[:, j] = part[:, 0]
        moments = np.zeros((self._count, len(terms.origin) + 1))
        moments[self._lines] = cell_moments(terms, masses, sums)
        for table, part in zip(terms.tables, parts[len(moving) :], strict=True):
            moments[np.ix_(self._lines, table.positions)] = part
        return moments, upper, len(self._lines)


def _products_without_each(factors: list[Floats]) -> list[Floats]:
    products = []
    running = np.ones_like(factors[0]) if factors else np.ones(0)
    for factor in factors:
        products.append(running)
        running = running * factor
    running = np.ones_like(running)
    for place in reversed(range(len(factors))):
        products[place] = products[place] * running
        running = running * factors[place]
    return products
