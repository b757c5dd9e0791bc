"""Affine forms in a random vector, and what a cell of its support must offer."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Protocol, Self

Form = Sequence[Fraction]
"""(a0, a1, ...) for a0 + a1 xi1 + ..."""

Halfspace = tuple[int, ...]
"""The points where this form, of coprime integers, is at least 0."""


def over_one_denominator(numbers: Sequence[Fraction]) -> tuple[list[int], int]:
    denominator = math.lcm(*{number.denominator for number in numbers})
    return [number.numerator * (denominator // number.denominator) for number in numbers], denominator


def coprime(integers: Sequence[int]) -> tuple[int, ...]:
    divisor = math.gcd(*integers) or 1
    return tuple(integer // divisor for integer in integers)


def halfspace(form: Form) -> Halfspace:
    return coprime(over_one_denominator(form)[0])


class Cell(Protocol):
    """A part of the support that has positive probability."""

    @property
    def is_continuous(self) -> bool: ...

    def split(self, side: Halfspace) -> tuple[Self, Self] | None:
        """The part in the halfspace and the rest, or None if one of them has no probability."""

    def lies_in(self, side: Halfspace) -> bool: ...

    def holds(self, point: Sequence[Fraction]) -> bool:
        """Whether the point belongs to the support. Ask this of the whole support only."""

    def integrals(self) -> list[Fraction]:
        """Of (1, xi) over the cell, against a measure that is a fixed multiple of the law."""
