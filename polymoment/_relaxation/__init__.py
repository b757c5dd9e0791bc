"""Moment relaxations, for every problem class.

`Relaxation` is the general builder. `MinorantProgram` uses it for the common case of one
objective over one `Region`, with scaling, products of constraints and a certificate.
"""

from polymoment._relaxation.affine import Affine
from polymoment._relaxation.atoms import Atoms, extract_atoms
from polymoment._relaxation.builder import Block, Relaxation, Sizes
from polymoment._relaxation.enclosure import enclosed, enclosing_box, tightened
from polymoment._relaxation.expectations import space_moments
from polymoment._relaxation.exponents import count_monomials, monomials, monomials_in
from polymoment._relaxation.local import Feasible, RegionSearch
from polymoment._relaxation.lowering import (
    as_expression,
    lower_constraints,
    lower_expression,
    lower_expressions,
)
from polymoment._relaxation.measure import Measure
from polymoment._relaxation.minorant import Certificate, Minorant, MinorantProgram, Scheme, Target
from polymoment._relaxation.polynomial import Polynomial, PolynomialSet
from polymoment._relaxation.region import Region
from polymoment._relaxation.solution import Interrupted, Solution
from polymoment._relaxation.sparsity import correlative_cliques

__all__ = [
    "Affine",
    "Atoms",
    "Block",
    "Certificate",
    "Feasible",
    "Interrupted",
    "Measure",
    "Minorant",
    "MinorantProgram",
    "Polynomial",
    "PolynomialSet",
    "Region",
    "RegionSearch",
    "Relaxation",
    "Scheme",
    "Sizes",
    "Solution",
    "Target",
    "as_expression",
    "correlative_cliques",
    "count_monomials",
    "enclosed",
    "enclosing_box",
    "extract_atoms",
    "lower_constraints",
    "lower_expression",
    "lower_expressions",
    "monomials",
    "monomials_in",
    "space_moments",
    "tightened",
]
