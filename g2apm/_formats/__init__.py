"""Files in and out: SMPS, MPS, LP, scenario tables and other solvers' solutions."""

from .smps_read import read_smps
from .smps_write import write_smps
from .tables import read_scenarios

__all__ = ["read_scenarios", "read_smps", "write_smps"]
