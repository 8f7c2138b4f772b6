"""How `dfs-control` and the make targets show warnings, and how they end on bad input or an interrupt."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


def print_warning(message: object, *_: object) -> None:
    """Stand in for `warnings.showwarning`, and print the message without its source line."""
    print(f"warning: {message}", file=sys.stderr, flush=True)


@contextmanager
def command() -> Iterator[None]:
    """Run the body with plain warnings, and exit with one line in place of a traceback."""
    warnings.showwarning = print_warning  # type: ignore[assignment]
    try:
        yield
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("interrupted; earlier results are unchanged")
