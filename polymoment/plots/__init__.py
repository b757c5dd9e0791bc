"""Pictures of results. Each function takes optional axes, and returns the matplotlib figure."""

from typing import TYPE_CHECKING

from g2apm.core.extras import lazy_exports as _lazy_exports

_HOMES = {
    "convergence": "g2apm.core.plotting",
    "underestimator": "._underestimator",
    "worst_case": "._robust",
    "bound_function": "._parametric",
    "sensors": "._parametric",
}
__all__ = [*_HOMES]

if TYPE_CHECKING:
    from g2apm.core.plotting import convergence as convergence

    from ._parametric import bound_function as bound_function
    from ._parametric import sensors as sensors
    from ._robust import worst_case as worst_case
    from ._underestimator import underestimator as underestimator
else:
    __getattr__ = _lazy_exports(__name__, _HOMES)


def __dir__() -> list[str]:
    return sorted(__all__)
