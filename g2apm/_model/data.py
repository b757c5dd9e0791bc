"""A two-stage linear program as arrays."""

from dataclasses import dataclass

from ..core.space import RandomSpace
from ..core.types import Bools, Floats, Ints
from .affine import AffineArray

LESS, EQUAL, GREATER = -1, 0, 1
SENSES = {"<=": LESS, "==": EQUAL, ">=": GREATER}


@dataclass(frozen=True, eq=False, kw_only=True)
class Data:
    """offset + c'x + E[opt q'y] with A x ~ b and T x + W y ~ h. Random terms index `space`."""

    c: Floats
    offset: float
    A: AffineArray  # never random
    b: Floats
    first_sense: Ints
    x_lower: Floats
    x_upper: Floats
    integer: Bools
    q: AffineArray
    W: AffineArray
    T: AffineArray
    h: AffineArray
    second_sense: Ints
    y_lower: Floats
    y_upper: Floats
    space: RandomSpace
