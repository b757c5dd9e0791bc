"""What the two run-everything commands share."""

import argparse
import importlib
import os
import pkgutil
from pathlib import Path


def parse(package, description):
    """The arguments, and the chosen modules of the package. Those with a `run` function are its topics."""
    # Before NumPy loads: figures are compared on one thread, and pictures need no screen.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    os.environ.setdefault("MPLBACKEND", "Agg")
    names = [found.name for found in pkgutil.iter_modules(importlib.import_module(package).__path__)]
    modules = {name: importlib.import_module(f"{package}.{name}") for name in names if name != "__main__"}
    topics = {name: module for name, module in modules.items() if hasattr(module, "run")}
    parser = argparse.ArgumentParser(prog=f"python -m {package}", description=description)
    parser.add_argument(
        "topics", nargs="*", metavar="TOPIC", help=f"any of {', '.join(topics)} (default: all)"
    )
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that everything runs")
    parser.add_argument("--out", type=Path, default=Path("results"), help="where tables and figures go")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.topics if name not in topics]:
        parser.error(f"unknown topic {unknown[0]!r}; choose from {', '.join(topics)}")
    return arguments, {name: topics[name] for name in arguments.topics or topics}
