"""Two-stage stochastic linear programs, solved to a bracket on the true optimum.

The names in `__all__` are the public interface. Each is loaded on first use, to keep start-up short.
"""

from typing import TYPE_CHECKING

from . import core
from ._model.problem import TwoStageLP
from ._model.risk import CVaR
from .core import *  # noqa: F403
from .core.extras import lazy_exports as _lazy_exports
from .core.version import __version__ as __version__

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

if TYPE_CHECKING:
    from . import examples as examples
    from . import plots as plots
    from ._bridges.cvxpy_model import from_cvxpy as from_cvxpy
    from ._bridges.mps import from_mps as from_mps
    from ._bridges.pyomo_model import from_pyomo as from_pyomo
    from ._certification.certify import certify as certify
    from ._certification.study import study as study
    from ._formats.smps_read import read_smps as read_smps
    from ._formats.smps_write import write_smps as write_smps
    from ._formats.tables import read_scenarios as read_scenarios
    from ._methods.evaluate import evaluate as evaluate
    from ._methods.recourse import recourse as recourse
    from ._methods.solve import solve as solve
    from ._partitions.inspection import adapted_partition as adapted_partition
    from ._partitions.inspection import normal_fan as normal_fan
    from ._proofs import prove as prove
    from ._proofs import verify as verify
else:
    __getattr__ = _lazy_exports(__name__, _HOMES)


def __dir__() -> list[str]:
    return sorted(__all__)
