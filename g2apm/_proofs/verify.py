"""`verify`: from a problem and a proof to verified bounds."""

from __future__ import annotations

import os
import time

from .._model.problem import TwoStageLP
from ..core.errors import InputError
from ..core.proof import Proof, check_subject, opened, outward, verified_result
from ..core.result import Result
from .checker.bounds import check
from .statement import statement_of


def verify(problem: TwoStageLP, proof: Proof | str | os.PathLike[str]) -> Result:
    """Check a proof, or its file, against the problem in exact rational arithmetic.

    The result's bounds have the guarantee "verified". A proof that fails raises VerificationError.
    """
    started = time.monotonic()
    if not isinstance(problem, TwoStageLP):
        raise InputError(
            f"Expected a TwoStageLP, not {type(problem).__name__}. Polynomial programs belong to polymoment.verify."
        )
    proof, statement = opened(proof, "linear"), statement_of(problem)
    check_subject(proof, statement)
    lower, upper, x = check(statement, proof.evidence)
    bounds = outward(lower, upper, problem.maximize)
    return verified_result(proof, bounds, x, problem.x_names, problem.maximize, time.monotonic() - started)
