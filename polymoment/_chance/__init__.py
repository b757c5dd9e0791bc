"""Chance optimisation: the probability of an event that polynomial inequalities describe."""

from polymoment._chance.problems import ChanceConstrainedProgram, ChanceProgram

__all__ = ["ChanceConstrainedProgram", "ChanceProgram"]
