"""The mean, the value at risk and the CVaR of the decision that a solve ended with."""

from __future__ import annotations

import math
from dataclasses import replace

from .._model.risk import is_averse
from .._model.standard import standard_form
from ..core.result import Status
from .evaluate import evaluate_exactly
from .lshaped import LShaped
from .run import Run
from .solve import optimise


def risk_figures(run: Run) -> dict[str, float]:
    """Those that can be had in the time left. They are estimates at x, not bounds."""
    form, tracker, risk = run.form, run.tracker, run.form.problem.risk
    assert risk is not None and run.best is not None
    objective = tracker.upper if tracker.estimate is None else tracker.estimate
    if not is_averse(risk):
        figures = {"mean": objective} | ({} if risk.level else {"cvar": objective})
        if risk.level:
            tail = _at_decision(run, replace(risk, weight=1.0))
            if tail is not None:
                figures |= {"cvar": _objective(tail), "value_at_risk": _value_at_risk(tail)}
    else:
        figures = {"value_at_risk": _value_at_risk(run)}
        if risk.weight == 1:
            figures["cvar"] = objective
        if (neutral := _at_decision(run, None)) is not None:
            figures["mean"] = _objective(neutral)
            figures["cvar"] = (objective - (1 - risk.weight) * figures["mean"]) / risk.weight
    return {name: form.sign * value + 0.0 for name, value in figures.items()}


def _objective(run: Run) -> float:
    return run.tracker.upper if run.tracker.estimate is None else run.tracker.estimate


def _at_decision(run: Run, risk: object) -> Run | None:
    """The finished evaluation of the run's decision under another risk measure."""
    assert run.tracker.x is not None
    if not run.clock.remaining:
        return None
    form = standard_form(run.form.problem.replace(risk=risk))
    asked = run.asked
    other = run.nested(
        form.fixed_at(form.scaled(run.tracker.x)), rtol=asked.rtol, atol=asked.atol, seed=asked.seed
    )
    stop = other.tracker.run(lambda: optimise(other, evaluate_exactly))
    cut_short = stop.status in (Status.TIME_LIMIT, Status.INTERRUPTED)
    return None if cut_short or not math.isfinite(other.upper) else other


def _value_at_risk(run: Run) -> float:
    """The threshold moves the objective only at second order, so it is settled once more on its own."""
    assert run.best is not None
    x = run.best
    if run.clock.remaining and run.method != "saa" and any(oracle.smooth for oracle in run.oracles):
        alone = run.nested(run.form.fixed_at(x[:-1]), rtol=1e-11, max_iterations=30)
        alone.oracles, alone.start = run.oracles, x
        alone.tracker.run(lambda: LShaped(alone).solve())
        x = x if alone.best is None else alone.best
    return run.form.cost(float(run.data.c[:-1] @ x[:-1])) + float(x[-1] * run.form.scaling.x[-1])
