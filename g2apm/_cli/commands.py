"""What each command does. Each imports only what it needs, so that the others start quickly."""

from __future__ import annotations

import warnings
from argparse import Namespace
from pathlib import Path

from ..core.command import DONE, NEGATIVE, show, solver_keywords
from ..core.errors import InputError, InputWarning
from ..core.result import Status
from .problems import load_problem


def solve(arguments: Namespace) -> int:
    from .._methods.solve import solve

    problem = load_problem(arguments)
    if arguments.plot is not None:
        from ..core import plotting

        plotting.picture_format(arguments.plot)
    with solver_keywords(arguments) as keywords:
        result = solve(problem, split_blocks=not arguments.no_split_blocks, **keywords)
    show(result, arguments)
    if arguments.plot is not None:
        plotting.save_figure(plotting.convergence(result), arguments.plot)
    return DONE if result.status == Status.OPTIMAL else NEGATIVE


def info(arguments: Namespace) -> int:
    from .summary import Summary

    show(Summary.of(load_problem(arguments)), arguments)
    return DONE


def convert(arguments: Namespace) -> int:
    from .._formats.equivalents import extensive_form, risk_as_rows
    from .._formats.smps_write import write_mps, write_smps
    from .summary import Written

    problem, target = load_problem(arguments), Path(arguments.target)
    if target.suffix.lower() in (".cor", ".core", ".tim", ".time", ".sto", ".stoch", ".lp", ".gz"):
        raise InputError(f"Cannot convert to {target}. End the command with a folder, or a name in .mps.")
    if arguments.sample is not None:
        problem = problem.sample(arguments.sample, seed=arguments.seed)
    elif arguments.seed is not None:
        raise InputError("--seed makes a sample repeatable, so it needs --sample N.")
    neutral = risk_as_rows(problem)
    if neutral is not problem:
        added = f"{neutral.x_names[-1]!r} and {neutral.y_names[-1]!r}"
        warnings.warn(
            f"{problem.risk} is written as an expectation, with the variables {added}.", InputWarning, 1
        )
    if target.suffix.lower() == ".mps":
        write_mps(extensive_form(neutral), target)
        files = [str(target)]
    else:
        files = [str(file) for file in write_smps(neutral, arguments.target)]
    show(Written(files), arguments)
    return DONE
