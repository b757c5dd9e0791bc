"""A confidence limit on the expected optimum, from local minima at sampled outcomes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from polymoment._parametric.pieces import Piece

DEFAULT_SAMPLES = 400
_BATCH = 500


def sampled_limit(
    pieces: Sequence[Piece], samples: int, confidence: float, rng: np.random.Generator
) -> tuple[float, float]:
    """An estimate and its upper limit. Both are infinite if some outcome had no feasible decision.

    Each cell's floor is a control variate: only the distance above it is sampled.
    """
    from scipy.special import stdtrit

    probabilities = np.array([piece.cell.probability for piece in pieces])
    floored = all(piece.floor.polynomial is not None for piece in pieces)
    excess, base = [], 0.0
    for piece, count in zip(
        pieces, rng.multinomial(samples, probabilities / probabilities.sum()), strict=True
    ):
        floor = piece.floor.polynomial if floored else None
        base += 0.0 if floor is None else piece.cell.probability * sum(piece.cell.expectation(floor))
        for done in range(0, count, _BATCH):
            outcomes = piece.cell.sample(min(count - done, _BATCH), rng)
            costs = piece.local_minima(outcomes)
            excess.append(costs if floor is None else costs - floor(outcomes))
    values = np.concatenate(excess)
    if not np.isfinite(values).all():
        return math.inf, math.inf
    error = stdtrit(samples - 1, (1 + confidence) / 2) * values.std(ddof=1) / math.sqrt(samples)
    return base + float(values.mean()), base + float(values.mean() + error)
