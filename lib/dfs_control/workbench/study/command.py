"""How `dfs-control` and the make targets show warnings, and how they end on bad input or an interrupt."""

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


def printable(text: str) -> str:
    """The text with its control characters spelled out, so that none acts on the terminal. Newlines stay."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


@contextmanager
def command() -> Iterator[list[object]]:
    """Run the body with plain warnings, and exit with one line in place of a traceback. Gives the warnings so far."""
    shown = []

    def show(message: object, *_: object) -> None:
        shown.append(message)
        print(printable(f"warning: {message}"), file=sys.stderr)

    warnings.showwarning = show  # type: ignore[assignment]
    try:
        yield shown
    except (ValueError, OSError) as error:
        sys.exit(printable(f"error: {error}"))
    except KeyboardInterrupt:
        sys.exit("interrupted; earlier results are unchanged")
