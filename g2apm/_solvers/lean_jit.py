"""Kernels that allocate nothing, compiled without reference counting.

The simplex kernels pass dozens of arrays to each other at every pivot. Counting references to them
would cost more than the pivot itself.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from ..core.jit import kernel

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _with_options(function: _Function, **options: bool) -> _Function:
    compiled = kernel(function)
    getattr(compiled, "targetoptions", {}).update(_nrt=False, no_cfunc_wrapper=True, **options)
    return compiled


def entry_kernel(function: _Function) -> _Function:
    """Compile a kernel that Python calls."""
    return _with_options(function)


def inner_kernel(function: _Function) -> _Function:
    """Compile a kernel that only other kernels may call, which takes far less time."""
    return _with_options(function, no_cpython_wrapper=True)
