"""Checking proofs in exact arithmetic."""

import tempfile
from pathlib import Path

import numpy as np

import g2apm
import polymoment

from . import peers
from .harness import Row, speedup, timed


def _checked(package, problem, repeats):
    """Seconds to prove, seconds to read the file and verify it, its kilobytes, and the verified result."""
    result = package.solve(problem)
    proving, proof = timed(lambda: package.prove(problem, result))
    with tempfile.TemporaryDirectory() as folder:
        proof.save(path := Path(folder, "proof.json"))
        checking, verified = timed(lambda: package.verify(problem, path), repeats)
        return proving, checking, path.stat().st_size / 1e3, verified


def _row(case, measured, figure, target, met):
    proving, checking, size, _ = measured
    return Row(
        case, f"prove {proving:.2g} s, verify {checking:.2g} s, {size:.0f} kB", "", figure, target, met
    )


def run(quick):
    examples, repeats = g2apm.examples, 1 if quick else 3
    problems = {"Prod-Mix": examples.prodmix(), "LandS": examples.lands()}
    if not quick:
        demands = [g2apm.discrete(np.arange(100) * 0.04) for _ in range(3)]
        problems["LandS, a million scenarios"] = examples.lands(demands)
        problems["Capacity, four uniform demands"] = examples.capacity(4)
    measured = {case: _checked(g2apm, problem, repeats) for case, problem in problems.items()}
    rows = []
    for case, figures in measured.items():
        gap = figures[3].gap / abs(figures[3].objective)
        rows.append(_row(case, figures, f"verified gap {gap:.1e}", "<= 1e-8", gap <= 1e-8))
    figures = _checked(polymoment, polymoment.examples.bilinear_recourse(), repeats)
    short = -25 / 48 - figures[3].lower
    rows.append(
        _row(
            "Nonconvex Example 5.2", figures, f"{short:.1e} below the optimum", "<= 1e-4", 0 <= short <= 1e-4
        )
    )
    case, checking = "Prod-Mix: reading and checking the proof", measured["Prod-Mix"][1]
    if quick or (peer := peers.polymake_cells()) is None:
        return [*rows, Row(case, f"{checking:.3g} s", "polymake: not run", "")]
    return [*rows, speedup(case, checking, f"polymake on the paper's {peer[1]} cells", peer[0], 20)]
