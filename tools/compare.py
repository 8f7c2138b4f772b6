"""`make check-figures`: compare freshly made figure data with the committed data."""

import csv
import math
import sys
from pathlib import Path

from dfs_control.workbench.study.command import command

RELATIVE = 1e-4  # the relative tolerance of every number, far below what a figure can show
ABSOLUTE = 2e-6  # the absolute tolerance of a result: twice the exact method's default tolerance
ABSOLUTE_IN_X = 1e-12  # the x values are settings, which may be tiny and differ only by rounding
_TEXT_COLUMNS = ("panel", "series")  # all the others hold numbers


def _agree(column: str, old: str, new: str) -> bool:
    """Whether two cells agree. Text and empty cells must be equal, and numbers close."""
    if column in _TEXT_COLUMNS or not old or not new:
        return old == new
    absolute = ABSOLUTE_IN_X if column == "x" else ABSOLUTE
    return math.isclose(float(old), float(new), rel_tol=RELATIVE, abs_tol=absolute)


def compare_tables(name: str, old_text: str, new_text: str) -> int:
    """Return the number of rows in one figure's CSV text, or raise ValueError at the first cell that differs."""
    old_rows = list(csv.DictReader(old_text.splitlines()))
    new_rows = list(csv.DictReader(new_text.splitlines()))
    if len(old_rows) != len(new_rows):
        raise ValueError(f"{name} had {len(old_rows)} rows and now has {len(new_rows)}")
    row_pairs = zip(old_rows, new_rows, strict=True)
    for line, (old, new) in enumerate(row_pairs, start=2):  # line 1 holds the headings
        for column in old:
            if not _agree(column, old[column], new[column]):
                raise ValueError(f"{name}, line {line}: {column} was {old[column]} and is now {new[column]}")
    return len(old_rows)


def compare(committed: Path, fresh: Path) -> int:
    """Return the number of rows of figure data in two folders, or raise ValueError if any row differs."""
    committed_names = {path.name for path in committed.glob("*.csv")}
    fresh_names = {path.name for path in fresh.glob("*.csv")}
    if committed_names != fresh_names or not committed_names:
        unmatched = sorted(committed_names ^ fresh_names)
        raise ValueError(f"the two folders must hold the same figures; only one has {unmatched}")
    return sum(
        compare_tables(name, (committed / name).read_text("utf-8"), (fresh / name).read_text("utf-8"))
        for name in sorted(committed_names)
    )


if __name__ == "__main__":
    with command():
        rows = compare(committed=Path(sys.argv[1]), fresh=Path(sys.argv[2]))
        print(f"{rows} rows of figure data agree with the committed ones")
