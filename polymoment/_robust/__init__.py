"""Distributionally robust programs over sets of measures described by their moments."""

from polymoment._robust.moment_set import MomentSet
from polymoment._robust.operators import E, maximum, norm, semidefinite
from polymoment._robust.program import RobustProgram

__all__ = ["E", "MomentSet", "RobustProgram", "maximum", "norm", "semidefinite"]
