"""Vectors and matrices of expressions, with NumPy's indexing and arithmetic."""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, Literal, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from .errors import ExpressionError, InputError
from .expressions import Constraint, Expression

_OPERATORS: dict[np.ufunc, Callable[..., Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.true_divide: operator.truediv,
    np.power: operator.pow,
    np.negative: operator.neg,
    np.positive: operator.pos,
    np.square: lambda value: value * value,
}
_COMPARISONS: dict[np.ufunc, tuple[float, Literal[">=", "=="]]] = {
    np.greater_equal: (1.0, ">="),
    np.less_equal: (-1.0, ">="),
    np.equal: (1.0, "=="),
}


class Constraints(list[Constraint]):
    """The entrywise constraints of a comparison between arrays."""

    def __bool__(self) -> NoReturn:
        raise ExpressionError(
            "A comparison of vectors was used as a truth value, as in `0 <= x <= 1`. "
            "Write a chained comparison as two constraints: [x >= 0, x <= 1]."
        )


class ExpressionArray(NDArrayOperatorsMixin):
    """An immutable array of expressions. A vector made from a frame also goes by its column labels."""

    def __init__(self, entries: Any, labels: Sequence[Hashable] = ()) -> None:
        self._entries: NDArray[np.object_] = np.array(entries, dtype=object)
        self._labels = tuple(labels)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._entries.shape

    @property
    def ndim(self) -> int:
        return self._entries.ndim

    @property
    def T(self) -> ExpressionArray:
        return ExpressionArray(self._entries.T)

    def reshape(self, *shape: Any, **options: Any) -> ExpressionArray:
        return ExpressionArray(self._entries.reshape(*shape, **options))

    def sum(self, axis: int | None = None, **options: Any) -> Any:
        if axis is None:
            return Expression.total(self._entries.flat)
        return _wrap(self._entries.sum(axis=axis, **options))

    def __hash__(self) -> int:
        return id(self)  # lets a vector be the key of its values

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[Any]:
        return (_wrap(entry) for entry in self._entries)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            key = self._position(key)
        elif isinstance(key, list) and any(isinstance(label, str) for label in key):
            key = [self._position(label) for label in key]
        return _wrap(self._entries[key])

    def _position(self, label: str) -> int:
        if self._labels.count(label) != 1:
            raise InputError(
                f"No single column is labelled {label!r}. The labels are {list(self._labels)}; "
                "use one of them, or a position."
            )
        return self._labels.index(label)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self._entries, dtype=dtype or object)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return apply_ufunc(ufunc, method, inputs, options)

    def __repr__(self) -> str:
        return np.array2string(self._entries, separator=", ")


def is_array_like(value: Any) -> bool:
    return isinstance(value, list | tuple) or hasattr(value, "__array__") or hasattr(value, "toarray")


def apply_ufunc(ufunc: np.ufunc, method: str, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    """Run a NumPy function on expressions, if its result is polynomial."""
    if method != "__call__" or not (ufunc in _OPERATORS or ufunc in _COMPARISONS or ufunc is np.matmul):
        raise ExpressionError(
            f"numpy.{ufunc.__name__} of an expression is not a polynomial or a constraint. "
            "Use +, -, *, @, whole powers, and <=, >= or ==."
        )
    # `a += b` passes `out`; a new value is returned instead, as for any immutable type.
    if set(options) - {"out"}:
        return NotImplemented
    arrays = [_objects(value) for value in inputs]
    if ufunc is np.matmul:
        return _wrap(_matmul(*arrays))
    try:
        np.broadcast_shapes(*(array.shape for array in arrays))
    except ValueError as error:
        shapes = " and ".join(str(array.shape) for array in arrays)
        raise InputError(f"The shapes {shapes} do not match. Give both the same length.") from error
    if ufunc in _COMPARISONS:
        sign, sense = _COMPARISONS[ufunc]
        differences = np.asarray(arrays[0] - arrays[1], dtype=object)
        made = Constraints(Constraint(sign * Expression.of(entry), sense) for entry in differences.flat)
        return made if differences.ndim else made[0]
    if not any(array.ndim for array in arrays):
        return _OPERATORS[ufunc](*(array.item() for array in arrays))
    return _wrap(np.frompyfunc(_OPERATORS[ufunc], len(arrays), 1)(*arrays))


def _objects(value: Any) -> NDArray[np.object_]:
    if isinstance(value, np.generic):
        value = value.item()  # a NumPy scalar would hand the operation back to NumPy
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value, dtype=object)


def _matmul(left: NDArray[np.object_], right: NDArray[np.object_]) -> Any:
    if not (1 <= left.ndim <= 2 and 1 <= right.ndim <= 2 and left.shape[-1] == right.shape[0]):
        raise InputError(f"The shapes {left.shape} and {right.shape} do not match in a product with @.")
    if left.ndim == 2:
        return np.array([_matmul(row, right) for row in left], dtype=object)
    if right.ndim == 2:
        return _matmul(right.T, left)
    return Expression.total(a * b for a, b in zip(left, right, strict=True))


def _wrap(value: Any) -> Any:
    return ExpressionArray(value) if isinstance(value, np.ndarray) else value
