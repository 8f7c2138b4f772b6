"""How the make targets end on bad input or an interrupt."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def command() -> Iterator[None]:
    try:
        yield
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("interrupted; earlier results are unchanged")
