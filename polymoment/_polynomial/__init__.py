"""Deterministic polynomial programs, by the Lasserre hierarchy."""

from polymoment._polynomial.problem import PolynomialProgram

__all__ = ["PolynomialProgram"]
