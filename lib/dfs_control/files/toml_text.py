"""Reading TOML as people type it: in any case, and with typographic dashes and spaces."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Iterable
from typing import Any

from dfs_control.files.text import PLAIN, check_version, tidy
from dfs_control.model import checks as check

# Matches a TOML string of any of the four kinds, or a comment.
_STRING_OR_COMMENT = re.compile(
    r'("""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?\'{3,5}|"(?:\\.|[^"\\\n])*"|\'[^\'\n]*\'|#[^\n]*)', re.DOTALL
)


def _describe_error(error: tomllib.TOMLDecodeError, text: str) -> str:
    """Say which line is wrong and why. tomllib gives the line and the cause only within its message."""
    message = str(error)
    lines = text.rstrip("\n").split("\n")
    position = re.search(r"at line (\d+)", message)
    number = int(position[1]) if position else len(lines)
    line = lines[min(number, len(lines)) - 1].strip()
    if "overwrite" in message or "twice" in message:
        cause = "a key or label is repeated"
    elif re.search(r"=\s*\S*\d,\d", line):
        cause = "TOML needs a decimal point, not a comma"
    else:
        cause = f"not valid TOML ({message})"
    return f"line {number}: {cause}: {line[:80]!r}"


def _load(text: str) -> dict[str, Any]:
    """Parse the text, after mending typographic dashes and spaces outside strings and comments."""
    parts = _STRING_OR_COMMENT.split(text)  # The strings and comments are at the odd indices.
    parts[::2] = [re.sub(r"[ \t]*-[ \t]*", "-", part.translate(PLAIN)) for part in parts[::2]]
    try:
        return tomllib.loads("".join(parts))
    except RecursionError:
        raise ValueError("the TOML is nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(_describe_error(error, text)) from None


def tidy_table(name: str, table: Any) -> dict[str, Any]:
    """Return the table with its keys tidied. Keys that differ only in case or spacing are refused as repeats."""
    if not isinstance(table, dict):
        raise check.refuse(name, f"a table, written [{name}]", table)
    spellings: dict[str, str] = {}
    for key in table:
        folded = tidy(key).casefold()
        if folded in spellings:
            raise ValueError(f"{name}: {key!r} is repeated (as {spellings[folded]!r})")
        spellings[folded] = key
    return {tidy(key): value for key, value in table.items()}


def read_document(text: str, keys: Iterable[str], newest: int) -> dict[str, Any]:
    """Return the top-level table with its keys in lower case. Refuse unknown keys, and a version past `newest`."""
    table = tidy_table("the file", _load(text))
    document = {key.casefold(): value for key, value in table.items()}
    check_version(document.get("format_version", 1), newest)
    check.known_keys(document, keys)
    return document
