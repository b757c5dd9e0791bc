"""The errors and warnings of both packages."""

from collections.abc import Iterator
from contextlib import contextmanager


class Error(Exception):
    """Base of every error that g2apm and polymoment raise."""


class InputError(Error, ValueError):
    """A value given by the user is at fault."""


class ExpressionError(InputError, TypeError):
    """An operation does not give a polynomial, or a constraint was used as a truth value."""


class FormatError(InputError):
    """A file cannot be read. `path` and `line` say where."""

    def __init__(self, message: str, path: object = None, line: int | None = None) -> None:
        self.path = None if path is None else str(path)
        self.line = line
        where = [part for part in (self.path, line and f"line {line}") if part]
        super().__init__(f"{', '.join(where)}: {message}" if where else message)


class UnsupportedError(InputError):
    """The input is well formed, but outside what the chosen method, format or package covers."""


class SizeError(InputError):
    """The input is past a stated limit."""


class VerificationError(InputError):
    """A proof does not establish its claim for this problem."""


class SolverError(Error):
    """A back end failed, and failed again when retried from scratch."""


class MissingExtraError(Error, ImportError):
    """An optional dependency is not installed."""


class InputWarning(UserWarning):
    """Input was adjusted before use; the message says how."""


@contextmanager
def plain_interrupts() -> Iterator[None]:
    """Ctrl-C during a compiled kernel surfaces as the cause of a SystemError. Make it Ctrl-C again."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
