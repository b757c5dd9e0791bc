"""Writing files so that a failure leaves what was there whole."""

import os
import secrets
import shutil
from collections.abc import Mapping
from pathlib import Path

from .errors import InputError


def write_atomically(contents: Mapping[Path, str | bytes]) -> None:
    """Write every file beside its target first, and replace the targets only when all are on disk."""
    drafts: dict[Path, Path] = {}
    path = None
    try:
        for path, content in contents.items():
            target = Path(os.path.realpath(path))
            if target.exists() and not target.is_file():
                raise InputError(f"Cannot write {path}: it is not a regular file. Choose another name.")
            drafts[target] = target.with_name(f".{secrets.token_hex(8)}.part")
            with open(drafts[target], "xb") as stream:
                stream.write(content.encode() if isinstance(content, str) else content)
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, drafts[target])
        for path, draft in drafts.items():
            os.replace(draft, path)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Check that its folder exists, is writable and has room."
        ) from error
    finally:
        for draft in drafts.values():
            if os.path.lexists(draft):
                draft.unlink()
