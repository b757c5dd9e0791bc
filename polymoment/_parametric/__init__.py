"""The expected optimum of a polynomial program whose parameters are random."""

from polymoment._parametric.bases import body_order, clusters
from polymoment._parametric.program import ParametricProgram
from polymoment._parametric.waves import cos, sin

__all__ = ["ParametricProgram", "body_order", "clusters", "cos", "sin"]
