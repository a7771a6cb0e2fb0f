"""Writing files so that a failure never damages what was there."""

import errno
import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd

from cmlekit.errors import CMLEError
from cmlekit.read.grids import Source
from cmlekit.read.numbers import MISSING_TEXT, format_number, is_missing


@contextmanager
def replacing(path: Source) -> Iterator[Path]:
    """A temporary path that takes the place of `path` once it is written whole."""
    if not isinstance(path, str | os.PathLike):
        raise CMLEError(f"Expected the path of a file to write, not a {type(path).__name__}.")
    target = Path(os.path.realpath(Path(path).expanduser()))
    draft = target.parent / f".{uuid.uuid4().hex}{target.suffix}"
    try:
        if target.exists():
            _take_after(target, draft)
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(target)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else "no such folder"
        raise CMLEError(
            f"Cannot write {os.fspath(path)!r}: {reason}. Choose a file and a folder that you can "
            "write to, with room to spare."
        ) from error
    finally:
        if os.path.exists(draft):
            draft.unlink()


def _take_after(target: Path, draft: Path) -> None:
    """The draft is as private as the file from its first byte, and a read-only file is kept."""
    about = target.stat()
    if not about.st_mode & 0o222:
        raise PermissionError(errno.EACCES, "read-only")
    target.open("ab").close()
    draft.touch(0o600)
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(draft, -1, about.st_gid)
            os.chown(draft, about.st_uid, -1)
    draft.chmod(stat.S_IMODE(about.st_mode) | 0o200)


def write_csv(frame: pd.DataFrame, path: Source) -> None:
    """Every digit kept, no text that a spreadsheet would run, and an encoding that Excel sees."""

    def cell(value: object) -> object:
        if isinstance(value, str):
            return escape_cell(value)
        return format_number(value) if isinstance(value, float) else value

    text = (
        frame.astype(object).map(cell, na_action="ignore").to_csv(index=False, lineterminator="\n")
    )
    with replacing(path) as draft:
        draft.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _needs_escape(text: str) -> bool:
    bare = text.lstrip("'")
    return bool(bare) and (
        bare.lstrip()[:1] in tuple("=+-@＝＋－＠") or is_missing(bare, MISSING_TEXT)
    )


def escape_cell(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from taking text for a formula, and us for NA."""
    return f"'{text}" if _needs_escape(text) else text


def unescape_cell(text: str) -> str:
    return text[1:] if text.startswith("'") and _needs_escape(text) else text
