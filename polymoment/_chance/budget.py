"""A count of the work done, which steers the search and ends it the same way on every machine."""

from __future__ import annotations

import math

from g2apm.core.result import Status
from g2apm.core.tracker import Clock, Stop

# A unit is one step of a kernel's inner loop.
DEFAULT_WORK = 1.2e10
CALL_WORK = 3e4  # the price of going from Python into a kernel


class Budget:
    """A solve with a time limit may use all that time; any other stops at DEFAULT_WORK."""

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.limit = math.inf if math.isfinite(clock.limit) else DEFAULT_WORK
        self.spent = 0.0

    def spend(self, work: float) -> None:
        if self.spent > self.limit:
            raise Stop(Status.SIZE_LIMIT, "The default budget of work is spent; give time_limit to go on.")
        self.clock.check()
        self.spent += work
