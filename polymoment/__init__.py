"""Polynomial programs under uncertainty, solved to a bracket by moment and sum-of-squares relaxations.

The names in `__all__` are the public interface. Each is loaded on first use, to keep start-up short.
"""

from typing import TYPE_CHECKING

from g2apm import __version__ as __version__
from g2apm import core as _core
from g2apm.core import *  # noqa: F403
from g2apm.core.extras import lazy_exports as _lazy_exports

_HOMES = {
    "examples": ".examples",
    "plots": ".plots",
    "variable": "._inputs",
    "variables": "._inputs",
    "polynomial": "._inputs",
    "from_moments": "._moment_law",
    "solve": "._dispatch",
    "evaluate": "._dispatch",
    "certify": "._certify",
    "relax": "._inspection",
    "PolynomialProgram": "._polynomial",
    "TwoStageProgram": "._recourse",
    "RobustProgram": "._robust",
    "MomentSet": "._robust",
    "E": "._robust",
    "maximum": "._robust",
    "norm": "._robust",
    "semidefinite": "._robust",
    "ParametricProgram": "._parametric",
    "body_order": "._parametric",
    "clusters": "._parametric",
    "cos": "._parametric",
    "sin": "._parametric",
    "ChanceProgram": "._chance",
    "ChanceConstrainedProgram": "._chance",
    "prove": "._proofs",
    "verify": "._proofs",
}
__all__ = [*_core.__all__, *_HOMES]

if not TYPE_CHECKING:
    __getattr__ = _lazy_exports(__name__, _HOMES)


def __dir__() -> list[str]:
    return sorted(__all__)
