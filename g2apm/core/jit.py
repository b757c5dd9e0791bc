"""Compilation of kernels. Importing this module imports numba, so only kernel modules do."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile a function on first use and keep the machine code on disk."""
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache folder: compile in every process instead
        compiled = numba.njit(**options)(function)
    return cast(_Function, compiled)


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Tells a person at a terminal, once, why a first run pauses."""

    shown = False

    def on_start(self, started: Any) -> None:
        ours = started.data["dispatcher"].py_func.__module__.startswith(("g2apm", "polymoment"))
        if ours and not self.shown and sys.stderr is not None and sys.stderr.isatty():
            self.shown = True
            print("Compiling kernels; later runs load them from disk.", file=sys.stderr, flush=True)

    def on_end(self, ended: Any) -> None:
        return


event.register("numba:compile", _CompileNotice())
