"""The one place where files are decoded, and the one place where they are written."""

from __future__ import annotations

import codecs
import hashlib
import os
import re
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from dfs_control.model import checks as check

PathLike = str | os.PathLike[str]

# Word processors and web pages leave these characters in pasted text.
DASHES = "\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d"
SPACES = "\u00a0\u2007\u2009\u202f\u3000"
INVISIBLE = "\u200b\u200e\u200f\u2060\ufeff"
# A table for str.translate that makes the dashes and spaces plain, and drops the invisible characters.
PLAIN = str.maketrans(DASHES + SPACES, "-" * len(DASHES) + " " * len(SPACES), INVISIBLE)

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
_ARCHIVE_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # the first bytes of a zip or .xlsx file, and of an .xls

_HEAD_LENGTH = 2**16  # characters that are searched to tell which program a file is for
# A match shows that a file is one that we read: a molecule in TOML, a Bruker shape or a sequence.
_OUR_FORMATS = r'^[ \t]*(?:\[[ \t]*shifts_|##[ \t]*(?:JCAMP|XYPOINTS))|"dfs-control sequence"'
# Lines that are typical of other programs' files. We recognise them so that the error can say what to do.
_OTHER_FORMATS = {
    "a SIMPSON file": r"^[ \t]*(?:spinsys|par)\s*\{|^[ \t]*proc\s+(?:pulseq|main)\b|\ASIMP\s*\nNP=",
    "a Spinach script": r"^[ \t]*(?:sys\.(?:isotopes|magnet)|inter\.(?:zeeman|coupling)\.\w+)\s*[={(]",
    "a pulse-finder file": r"^#\s*Nuclear types|^refFreq\s|^[ \t]*params\.(?:nucleifile|plength|Uwant)\b",
    "a MATLAB script": r"^[ \t]*function\b.*\w\s*[=(]|^[ \t]*[\w.]+\s*=\s*[\[{][^\n]*[\]}];",
}


class FileError(ValueError):
    """A file cannot be read as what it should be. The message names the file, the place and the cause."""


class MissingFile(FileError, FileNotFoundError):
    """A file or its folder does not exist."""


@contextmanager
def place(where: object) -> Iterator[None]:
    """Put a file's name, or a place in it, in front of any ValueError."""
    try:
        yield
    except ValueError as error:
        kind = MissingFile if isinstance(error, MissingFile) else FileError
        raise kind(f"{where}: {error}") from None


def tidy(text: str) -> str:
    """Return the text with plain dashes and single spaces."""
    return " ".join(text.translate(PLAIN).split())


def as_path(path: PathLike) -> Path:
    """Check that this is a file name, and expand a leading ~."""
    if not isinstance(path, str | os.PathLike):
        raise check.refuse("path", "a file name", path)
    return Path(path).expanduser()


def _read_bytes(path: PathLike, megabytes: int) -> bytes:
    limit = megabytes * 2**20
    try:
        with as_path(path).open("rb") as file:
            size = os.fstat(file.fileno()).st_size  # 0 for a pipe, which is read up to the limit
            data = b"" if size > limit else file.read(limit + 1)
    except FileNotFoundError:
        raise MissingFile(f"no such file in {as_path(path).resolve().parent}") from None
    except OSError as error:
        raise ValueError(f"cannot be read: {error.strerror}") from None
    if max(size, len(data)) > limit:
        raise ValueError(f"the file is larger than the limit of {megabytes} MB")
    return data


def _detect_encoding(data: bytes) -> str | None:
    """Return the Unicode encoding that a byte order mark or the zero bytes show, or None if neither does."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    if data.count(0) > len(data) // 4:  # In UTF-16, the high byte of every ASCII character is zero.
        high_byte_is_second = data[1::2].count(0) > data[::2].count(0)
        return "utf-16-le" if high_byte_is_second else "utf-16-be"
    return None


def _decode(data: bytes, encoding: str | None) -> tuple[str, bool]:
    """Return the text, and whether its encoding had to be guessed."""
    encoding = encoding or _detect_encoding(data)
    try:
        return data.decode(encoding or "utf-8"), False
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"byte {error.start} is not valid {encoding}") from None
        return data.decode("cp1252", errors="replace"), True


def _other_format(text: str) -> str | None:
    """Name the kind of file if it is another program's. Ours may quote such lines, so they are ruled out first."""
    head = text[:_HEAD_LENGTH]
    if re.search(_OUR_FORMATS, head, re.MULTILINE | re.IGNORECASE):
        return None
    for kind, pattern in _OTHER_FORMATS.items():
        if re.search(pattern, head, re.MULTILINE):
            return kind
    return None


def read_text(path: PathLike, megabytes: int, what_we_read: str, encoding: str | None = None) -> tuple[str, bool]:
    """Return a file's text with plain newlines, and whether its encoding had to be guessed (as Windows-1252).

    A file larger than `megabytes` is refused. So is one of the wrong kind, with `what_we_read` as advice.
    """
    data = _read_bytes(path, megabytes)
    if data.startswith(_ARCHIVE_SIGNATURES):
        raise ValueError("this is a spreadsheet or an archive, not text; save it as CSV")
    if data.startswith(b"MATLAB ") and b"MAT-file" in data[:30]:
        raise ValueError(f"this is a MATLAB data file, as Spinach and pulse-finder save; {what_we_read}")

    text, guessed = _decode(data, encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")  # the byte order mark; DOS's end-of-file mark and padding
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\x00" in text:
        raise ValueError(f"this is not a text file; {what_we_read}")
    if not text.strip():
        raise ValueError("the file is empty")
    kind = _other_format(text)
    if kind:
        raise ValueError(f"this looks like {kind}; {what_we_read}")
    return text, guessed


def _scratch_beside(target: Path) -> Path:
    return target.with_name(f".{uuid.uuid4().hex}.tmp")


def replace_all(new_files: Mapping[Path, Path]) -> None:
    """Move each file onto its target, which is its key. If any move fails, all the targets are left as they were.

    Several old files first move aside, last to first. So even a process that is killed outright loses none of them, and
    leaves no old file beside a new one.
    """
    existing = [target for target in reversed(list(new_files)) if target.is_file() and len(new_files) > 1]
    aside = {target: _scratch_beside(new_files[target]) for target in existing}
    with ExitStack() as undo:
        for source, target in [*aside.items(), *((new, target) for target, new in new_files.items())]:
            source.replace(target)
            undo.callback(target.replace, source)
        undo.pop_all()
    for old in aside.values():
        old.unlink()


def write_all(contents: Mapping[Any, str | bytes]) -> None:
    """Replace all of these files, or none. A failure leaves the old ones whole."""
    scratches = {}
    with ExitStack() as cleanup:
        for path, content in contents.items():
            target = as_path(path).resolve()
            if not target.parent.is_dir():
                raise MissingFile(f"{path}: the folder {target.parent} does not exist")
            if target.exists() and not target.is_file():
                raise FileError(f"{path}: this is not a regular file")
            scratch = _scratch_beside(target)
            scratches[target] = scratch
            cleanup.callback(scratch.unlink, missing_ok=True)
            with scratch.open("xb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                scratch.chmod(target.stat().st_mode)
        replace_all(scratches)


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Replace one file in one move."""
    write_all({as_path(path): content})


def check_version(version: object, newest: int) -> None:
    """Refuse a file whose format is newer than this release can read."""
    if check.integer("format_version", version, 1) > newest:
        raise ValueError(
            f"the file has format version {version}, but this release reads up to version {newest}; upgrade dfs-control"
        )


def short_digest(content: bytes) -> str:
    """A hash by which to tell whether a file's content has changed."""
    return hashlib.sha256(content).hexdigest()[:16]
