"""Two-stage stochastic linear programs, solved to a bracket on the true optimum.

The names in `__all__` are the public interface. Each is loaded on first use, to keep start-up short.
"""

from typing import TYPE_CHECKING

from . import core
from ._model.problem import TwoStageLP
from ._model.risk import CVaR
from .core import *  # noqa: F403
from .core.extras import lazy_exports

__version__ = "0.1.0"

_HOMES = {
    "examples": ".examples",
    "plots": ".plots",
    "solve": "._methods.solve",
    "evaluate": "._methods.evaluate",
    "recourse": "._methods.recourse",
    "read_smps": "._formats.smps_read",
    "write_smps": "._formats.smps_write",
    "read_scenarios": "._formats.tables",
    "from_cvxpy": "._bridges.cvxpy_model",
    "from_pyomo": "._bridges.pyomo_model",
    "from_mps": "._bridges.mps",
    "normal_fan": "._partitions.inspection",
    "adapted_partition": "._partitions.inspection",
    "certify": "._certification.certify",
    "study": "._certification.study",
    "prove": "._proofs",
    "verify": "._proofs",
}
__all__ = [*core.__all__, "CVaR", "TwoStageLP", *_HOMES]

if not TYPE_CHECKING:
    __getattr__ = lazy_exports(__name__, _HOMES)
