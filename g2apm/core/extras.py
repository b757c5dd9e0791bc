"""Optional dependencies, and names that load on first use."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any

from .errors import MissingExtraError


def require(module: str, extra: str) -> Any:
    """Import an optional module, or raise an error that names the extra which provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module.partition('.')[0]}, which is not installed. "
            f'Install the "{extra}" extra: pip install ".[{extra}]" in the project folder.'
        ) from error


def lazy_exports(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """A module `__getattr__` that imports each name from its home; a submodule is its own home."""

    def load(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        home = importlib.import_module(homes[name], package)
        return home if home.__name__ == f"{package}.{name}" else getattr(home, name)

    return load
