"""TOML as people type it."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Iterable
from typing import Any

from dfs_control.data.text import PLAIN, check_version, tidy
from dfs_control.model import checks as check

_LITERAL = re.compile(
    r'("""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?\'{3,5}|"(?:\\.|[^"\\\n])*"|\'[^\'\n]*\'|#[^\n]*)', re.DOTALL
)


def _load(text: str) -> dict[str, Any]:
    """Parse, after mending typographic dashes and spaces outside strings and comments."""
    parts = _LITERAL.split(text)
    parts[::2] = [re.sub(r"[ \t]*-[ \t]*", "-", part.translate(PLAIN)) for part in parts[::2]]
    try:
        return tomllib.loads("".join(parts))
    except RecursionError:
        raise ValueError("the TOML is nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"at line (\d+)", str(error))
        lines = text.rstrip("\n").split("\n")
        line = lines[min(int(number[1]), len(lines)) - 1 if number else -1].strip()
        cause = f"not valid TOML ({error})"
        if "overwrite" in str(error) or "twice" in str(error):
            cause = "a key or label is repeated"
        elif re.search(r"=\s*\S*\d,\d", line):
            cause = "TOML needs a decimal point, not a comma"
        raise ValueError(f"line {number[1] if number else len(lines)}: {cause}: {line[:80]!r}") from None


def tidy_table(name: str, table: Any) -> dict[str, Any]:
    """The table with its keys tidied; keys that differ only in case or spacing are repeats."""
    if not isinstance(table, dict):
        raise check.refuse(name, f"a table, written [{name}]", table)
    seen: dict[str, str] = {}
    for key in table:
        if seen.setdefault(tidy(key).casefold(), key) != key:
            raise ValueError(f"{name}: {key!r} is repeated (as {seen[tidy(key).casefold()]!r})")
    return {tidy(key): value for key, value in table.items()}


def read_document(text: str, keys: Iterable[str], newest: int) -> dict[str, Any]:
    """The top level, with its keys in lower case, and checked against the known keys and versions."""
    document = {key.casefold(): value for key, value in tidy_table("the file", _load(text)).items()}
    check_version(document.get("format_version", 1), newest)
    check.known_keys(document, keys)
    return document
