"""A problem as plain numbers: all that the checker is told, and all that a proof's digest covers."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._model.affine import AffineArray
from .._model.problem import TwoStageLP
from .._model.risk import is_averse
from ..core.errors import SizeError, UnsupportedError
from ..core.laws import Finite, Uniform
from ..core.polytope_law import MAX_POLYTOPE_DIMENSION, UniformPolytope
from ..core.space import Factor

MAX_TABLE_ENTRIES = 3_000_000
"""The most numbers in one finite law of a problem that is proved."""


def statement_of(problem: TwoStageLP) -> dict[str, Any]:
    data, risk = problem._data, problem.risk
    vectors = ("c", "b", "x_lower", "x_upper", "y_lower", "y_upper")
    return {
        "maximize": problem.maximize,
        "risk": [float(risk.level), float(risk.weight)] if risk is not None and is_averse(risk) else None,
        "offset": _plain(data.offset),
        "integers": np.flatnonzero(data.integer).tolist(),
        "first_sense": data.first_sense.tolist(),
        "second_sense": data.second_sense.tolist(),
        **{name: _plain(getattr(data, name)) for name in vectors},
        **{name: _terms(getattr(data, name)) for name in "AqWTh"},
        "laws": [_law(factor, data.space.dimension) for factor in data.space.factors],
    }


def _plain(numbers: Any) -> Any:
    return (np.asarray(numbers, dtype=float) + 0.0).tolist()  # no negative zero


def _terms(array: AffineArray) -> list[tuple[int, int, int, float]]:
    fields = (array.rows, array.columns, array.variables, array.values)
    return sorted(zip(*(field.tolist() for field in fields), strict=True))


def _law(factor: Factor, dimension: int) -> dict[str, Any]:
    law, variables = factor.law, factor.positions.tolist()
    if isinstance(law, Finite):
        if len(law) * len(variables) > MAX_TABLE_ENTRIES:
            raise SizeError(
                f"No proof is offered for a table of more than {MAX_TABLE_ENTRIES:,} numbers. Prove a sample instead."
            )
        rows = _plain(law.table[:, factor.components])
        return {"kind": "finite", "variables": variables, "rows": rows, "weights": _plain(law.probabilities)}
    if isinstance(law, Uniform):
        return {"kind": "uniform", "variables": variables, "sides": _plain([[-law.low, -1], [law.high, 1]])}
    if isinstance(law, UniformPolytope):
        # Components that the problem does not use still shape the others, so they get numbers of their own.
        numbers = dimension + variables[0] * MAX_POLYTOPE_DIMENSION + np.arange(law.dimension)
        numbers[factor.components] = variables
        return {
            "kind": "uniform",
            "variables": numbers.tolist(),
            "sides": _plain(np.column_stack((law.b, law.A))),
        }
    raise UnsupportedError(
        f"No proof is offered for the law {law!r}. Proofs cover finite laws and uniform ones; "
        "problem.sample(n) gives a finite problem."
    )
