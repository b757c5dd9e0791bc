"""Pictures of results, partitions and fans. Each function draws on `ax`, or a new figure, and returns the figure.

They need the "plot" extra.
"""

from ..core.plotting import convergence
from ._regions import normal_fan, partition

__all__ = ["convergence", "normal_fan", "partition"]
