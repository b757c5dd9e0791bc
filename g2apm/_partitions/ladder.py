"""The oracles from the strongest to the weakest, and the choice among them for a block."""

import importlib
from collections.abc import Collection, Iterator

from .._model.block import Block
from ..core.errors import UnsupportedError
from .oracle import Oracle, Resources

# Each rung is imported only when the search reaches it.
_RUNGS = (
    ("finite", "FiniteOracle"),
    ("uniform", "UniformOracle"),
    ("gaussian", "GaussianOracle"),
)


def _rungs() -> Iterator[type[Oracle]]:
    for module, name in _RUNGS:
        yield getattr(importlib.import_module(f".{module}", __package__), name)


def choose_oracle(
    block: Block, resources: Resources, method: str = "auto", spent: Collection[type[Oracle]] = ()
) -> Oracle:
    """The strongest affordable oracle that is not `spent`, or an UnsupportedError that says why none fits.

    Method "g2apm" needs one that can refine, and "boxes" asks for boxes wherever the block is random.
    """
    obstacles = []
    for rung in _rungs():
        if rung in spent or (method == "g2apm" and not rung.refinable):
            continue
        obstacle = rung.obstacle(block)
        if obstacle is None:
            return rung(block, resources)
        obstacles.append(obstacle)
    raise UnsupportedError("; ".join(dict.fromkeys(obstacles)))
