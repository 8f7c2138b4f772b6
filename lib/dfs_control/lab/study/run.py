"""`dfs-control study`: design and report, and replace an earlier study only if all of it worked."""

from __future__ import annotations

import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from dfs_control.data.sequence_json import load_design
from dfs_control.data.text import as_path, write_atomically
from dfs_control.lab.study import steps
from dfs_control.lab.study.command import print_warning

_TICK = 5.0  # s


def _deliver(made: Path, folder: Path) -> None:
    """Everything is written beside its place before anything is replaced, so a full disk spoils no earlier study."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".new-") as staging:
        for path in made.iterdir():
            write_atomically(Path(staging, path.name), path.read_bytes())
        for path in made.iterdir():
            Path(staging, path.name).replace(folder / path.name)


def _rescue(made: Path, folder: Path) -> Path | None:
    """Keep a finished design where it replaces nothing, and return that place; None if there is no design."""
    try:
        load_design(made / "gate.json")
    except ValueError:
        return None
    names = [path.name for path in made.iterdir()] + ["report.html"]
    places = (folder / f"unfinished-{n}" if n else folder for n in count())
    free = next(place for place in places if not any((place / name).exists() for name in names))
    try:
        _deliver(made, free)
    except OSError:
        _deliver(made, free := Path(tempfile.mkdtemp(prefix="dfs-control-")))
    return free


@contextmanager
def _stage(title: str) -> Iterator[None]:
    """Says what is being done, and now and then that it still is."""
    done, began = threading.Event(), time.monotonic()

    def tick() -> None:
        while not done.wait(_TICK):
            print(f"    {time.monotonic() - began:.0f} s", flush=True)

    print(title, flush=True)
    threading.Thread(target=tick, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def _make(plan: steps.Plan, scratch: Path, said: list[str]) -> list[str]:
    """Write all the files, and return the answer."""
    from dfs_control.lab.study import console_page, page

    print(f"1/4 Designing {plan.gate_name}: up to {plan.time_budget:g} s of search, then an exact check", flush=True)
    design = steps.design(plan, scratch, progress=True)
    if design.report.stopped == "interrupted":
        raise KeyboardInterrupt
    with _stage("2/4 Exporting, and simulating the file with each cause of error"):
        outcome = steps.export(plan, design, scratch)
    with _stage("3/4 Simulating the scans that check it, and its tolerances"):
        checks = steps.checks(plan, outcome, scratch)
    with _stage("4/4 Comparing with the paper's gate, and writing the report"):
        sections = [
            page.answer(plan, outcome),
            console_page.what_to_set(plan, outcome),
            console_page.one_scan(plan, checks),
            console_page.what_must_hold(checks),
            page.model(plan),
            page.pulse(plan, outcome),
            page.comparison(plan, outcome),
        ]
    write_atomically(scratch / "report.html", page.page(plan, sections, said))
    return page.summary(plan, outcome)


def run(settings: steps.Settings, out: str | None) -> None:
    said: list[str] = []

    def show(message: object, *_: object) -> None:
        said.append(str(message))
        print_warning(message)

    with warnings.catch_warnings(action="default"), tempfile.TemporaryDirectory() as scratch:
        warnings.showwarning = show  # type: ignore[assignment]
        plan = steps.plan(settings)
        folder = as_path(out or Path("studies", f"{Path(settings.molecule).stem}-{plan.gate_name}"))
        if any(path.exists() and not path.is_dir() for path in (folder, *folder.parents)):
            raise ValueError(f"the output must be a folder, but a file is in the way of {folder}")
        try:
            answer = _make(plan, Path(scratch), said)
            _deliver(Path(scratch), folder)
        except BaseException:
            if kept := _rescue(Path(scratch), folder):
                print(f"The study did not finish, but its designed gate is kept in {kept}", flush=True)
            raise
    print("", *answer, f"Open {folder / 'report.html'}", sep="\n")
