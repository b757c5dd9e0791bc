"""Polynomial programs under uncertainty, solved to a bracket by moment and sum-of-squares relaxations.

The names in `__all__` are the public interface. Each is loaded on first use, to keep start-up short.
"""

from typing import TYPE_CHECKING

import g2apm.core as _core
from g2apm.core import *  # noqa: F403
from g2apm.core.extras import lazy_exports as _lazy_exports
from g2apm.core.version import __version__ as __version__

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

if TYPE_CHECKING:
    from . import examples as examples
    from . import plots as plots
    from ._certify import certify as certify
    from ._chance import ChanceConstrainedProgram as ChanceConstrainedProgram
    from ._chance import ChanceProgram as ChanceProgram
    from ._dispatch import evaluate as evaluate
    from ._dispatch import solve as solve
    from ._inputs import polynomial as polynomial
    from ._inputs import variable as variable
    from ._inputs import variables as variables
    from ._inspection import relax as relax
    from ._moment_law import from_moments as from_moments
    from ._parametric import ParametricProgram as ParametricProgram
    from ._parametric import body_order as body_order
    from ._parametric import clusters as clusters
    from ._parametric import cos as cos
    from ._parametric import sin as sin
    from ._polynomial import PolynomialProgram as PolynomialProgram
    from ._proofs import prove as prove
    from ._proofs import verify as verify
    from ._recourse import TwoStageProgram as TwoStageProgram
    from ._robust import E as E
    from ._robust import MomentSet as MomentSet
    from ._robust import RobustProgram as RobustProgram
    from ._robust import maximum as maximum
    from ._robust import norm as norm
    from ._robust import semidefinite as semidefinite
else:
    __getattr__ = _lazy_exports(__name__, _HOMES)


def __dir__() -> list[str]:
    return sorted(__all__)
