"""How `dfs-control` and the make targets show warnings, and how they end on bad input or an interrupt."""

from __future__ import annotations

import builtins
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def option(name: str) -> str:
    """A setting as the user would give it: as a parameter in a notebook, and otherwise as a flag."""
    return name if hasattr(builtins, "__IPYTHON__") else flag(name)


def printable(text: object) -> str:
    """The text with its control characters spelled out, so that none acts on the terminal. Newlines stay."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], str(text))


def print_warning(message: object, *_: object) -> None:
    """Stand in for `warnings.showwarning`, and print the message without its source line."""
    print(f"warning: {printable(message)}", file=sys.stderr, flush=True)


@contextmanager
def command() -> Iterator[None]:
    """Run the body with plain warnings, and exit with one line in place of a traceback."""
    warnings.showwarning = print_warning  # type: ignore[assignment]
    try:
        yield
    except (ValueError, OSError) as error:
        sys.exit(f"error: {printable(error)}")
    except KeyboardInterrupt:
        sys.exit("interrupted; earlier results are unchanged")
