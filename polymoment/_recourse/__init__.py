"""Nonconvex two-stage programs, solved globally through polynomial minorants of the recourse."""

from polymoment._recourse.problem import TwoStageProgram

__all__ = ["TwoStageProgram"]
