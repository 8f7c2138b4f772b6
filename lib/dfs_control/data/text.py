"""The one place where files are decoded, and the one place where they are written."""

from __future__ import annotations

import codecs
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dfs_control.data.foreign import other_program
from dfs_control.model import checks as check

PathLike = str | os.PathLike[str]

DASHES = "\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d"
SPACES = "\u00a0\u2007\u2009\u202f\u3000"
INVISIBLE = "\u200b\u200e\u200f\u2060\ufeff"
PLAIN = str.maketrans(DASHES + SPACES, "-" * len(DASHES) + " " * len(SPACES), INVISIBLE)

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]


class FileError(ValueError):
    """A file cannot be read as what it should be. The message names the file, the place and the cause."""


class MissingFile(FileError, FileNotFoundError):
    pass


@contextmanager
def place(where: object) -> Iterator[None]:
    """Put a file's name, or a place in it, in front of any ValueError."""
    try:
        yield
    except ValueError as error:
        kind = MissingFile if isinstance(error, MissingFile) else FileError
        raise kind(f"{where}: {error}") from None


def tidy(text: str) -> str:
    """With plain dashes and single spaces."""
    return " ".join(text.translate(PLAIN).split())


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise check.refuse("path", "a file name", path)
    return Path(path).expanduser()


def read_text(path: PathLike, megabytes: int, what_we_read: str, encoding: str | None = None) -> tuple[str, bool]:
    """The text with plain newlines, and whether its encoding had to be guessed (as Windows-1252)."""
    limit = megabytes * 2**20
    try:
        with as_path(path).open("rb") as file:
            size = os.fstat(file.fileno()).st_size  # 0 for a pipe, which is read up to the limit
            data = b"" if size > limit else file.read(limit + 1)
    except FileNotFoundError:
        raise MissingFile("no such file") from None
    except OSError as error:
        raise ValueError(f"cannot be read: {error.strerror}") from None
    if max(size, len(data)) > limit:
        raise ValueError(f"the file is larger than the limit of {megabytes} MB")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("this is a spreadsheet or an archive, not text; save it as CSV")
    if data.startswith(b"MATLAB ") and b"MAT-file" in data[:30]:
        raise ValueError(f"this is a MATLAB data file, as Spinach and pulse-finder save; {what_we_read}")
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) // 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    guessed = False
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"byte {error.start} is not valid {encoding}") from None
        text, guessed = data.decode("cp1252", errors="replace"), True
    text = text.lstrip("\ufeff").rstrip("\x1a\x00").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\x00" in text:
        raise ValueError(f"this is not a text file; {what_we_read}")
    if not text.strip():
        raise ValueError("the file is empty")
    if kind := other_program(text):
        raise ValueError(f"this looks like {kind}; {what_we_read}")
    return text, guessed


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Replace the file in one move, so that a failure leaves the old one whole."""
    target = as_path(path).resolve()
    if not target.parent.is_dir():
        raise MissingFile(f"{path}: the folder {target.parent} does not exist")
    if target.exists() and not target.is_file():
        raise FileError(f"{path}: this is not a regular file")
    scratch = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with scratch.open("xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            scratch.chmod(target.stat().st_mode)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def check_version(version: object, newest: int) -> None:
    if check.integer("format_version", version, 1) > newest:
        raise ValueError(
            f"the file has format version {version}, but this release reads up to version {newest}; upgrade dfs-control"
        )
