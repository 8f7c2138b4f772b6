"""`make check-figures`: hold freshly made figure data against the committed data."""

import csv
import math
import sys
from pathlib import Path

from dfs_control.lab.study.command import command

RELATIVE, ABSOLUTE = 1e-4, 2e-6  # the second is twice the exact method's default tolerance, and is not for x


def _agree(column: str, old: str, new: str) -> bool:
    if column in ("panel", "series") or not old or not new:
        return old == new
    return math.isclose(float(old), float(new), rel_tol=RELATIVE, abs_tol=1e-12 if column == "x" else ABSOLUTE)


def compare(committed: Path, fresh: Path) -> int:
    """The number of rows that agree; an error if any does not."""
    names, made = ({path.name for path in folder.glob("*.csv")} for folder in (committed, fresh))
    if names != made or not names:
        raise ValueError(f"the two folders must hold the same figures; only one has {sorted(names ^ made)}")
    rows = 0
    for name in sorted(names):
        old, new = (list(csv.DictReader((f / name).read_text("utf-8").splitlines())) for f in (committed, fresh))
        if len(old) != len(new):
            raise ValueError(f"{name} had {len(old)} rows and now has {len(new)}")
        for line, (before, after) in enumerate(zip(old, new, strict=True), 2):
            for column in before:
                if not _agree(column, before[column], after[column]):
                    raise ValueError(f"{name}, line {line}: {column} was {before[column]} and is now {after[column]}")
        rows += len(old)
    return rows


if __name__ == "__main__":
    with command():
        print(f"{compare(Path(sys.argv[1]), Path(sys.argv[2]))} rows of figure data agree with the committed ones")
