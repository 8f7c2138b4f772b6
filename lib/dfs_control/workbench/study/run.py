"""`dfs-control study`: design and report, and replace an earlier study only if all of it worked."""

from __future__ import annotations

import shutil
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dfs_control.files.text import as_path, short_digest, write_atomically
from dfs_control.workbench.study import steps
from dfs_control.workbench.study.command import print_warning, printable
from dfs_control.workbench.study.folder import REPORT, Destination, abandon, one_interrupt

_PROGRESS_INTERVAL = 5.0  # s between the lines which show that a stage is still running


@contextmanager
def _stage(title: str) -> Iterator[None]:
    """Print the title, and then the time taken at intervals until the body ends."""
    done = threading.Event()
    start = time.monotonic()

    def print_progress() -> None:
        while not done.wait(_PROGRESS_INTERVAL):
            print(f"    {time.monotonic() - start:.0f} s", flush=True)

    print(title, flush=True)
    threading.Thread(target=print_progress, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def _write_report(
    plan: steps.Plan, outcome: steps.Outcome, checks: steps.Checks, folder: Path, warning_texts: list[str]
) -> None:
    # These load matplotlib, which is slow, so bad settings are refused without them.
    from dfs_control.workbench.study import console_page, page

    sections = [
        page.answer(plan, outcome),
        console_page.what_to_set(plan, outcome),
        console_page.one_scan(plan, checks),
        console_page.what_must_hold(checks),
        page.model(plan),
        page.pulse(plan, outcome),
        page.comparison(plan, outcome),
    ]
    write_atomically(folder / REPORT, page.page(plan, sections, warning_texts))


def _destination(settings: steps.Settings, plan: steps.Plan, out: str | None) -> Destination:
    folder = as_path(out or Path("studies", f"{Path(settings.molecule).stem}-{plan.gate_name}"))
    inputs = short_digest(ascii([plan.command, plan.spins, plan.noise, plan.lab]).encode())
    sources = (as_path(name) for name in (settings.molecule, settings.decays, settings.spectrometer) if name)
    return Destination(folder, bool(out), inputs, tuple(sources))


def keep_study(
    settings: steps.Settings, outcome: steps.Outcome, checks: steps.Checks, scratch: Path, out: str | None
) -> Path:
    """For a study that was made step by step in `scratch`: keep its files and its report, and return their folder."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        plan = steps.plan(settings)
    destination = _destination(settings, plan, out)
    workspace = destination.new_workspace()
    for name in ("gate.json", "molecule.toml", *steps.SHAPES, *steps.CHECK_SHAPES):
        shutil.copy(scratch / name, workspace)
    _write_report(plan, outcome, checks, workspace, [str(warning.message) for warning in caught])
    return destination.finish(workspace)


def _write_study(plan: steps.Plan, scratch: Path, warning_texts: list[str]) -> list[str]:
    """Write all the files into `scratch`, and return the summary. `warning_texts` grows while this runs."""
    from dfs_control.workbench.study import page

    print(f"1/4 Designing {plan.gate_name}, and then checking it exactly", flush=True)
    design = steps.design(plan, scratch, progress=True)
    if design.report.stopped == "interrupted":
        raise KeyboardInterrupt
    with _stage("2/4 Exporting, and simulating the file with each cause of error"):
        outcome = steps.export(plan, design, scratch)
    with _stage("3/4 Simulating the scans that check it, and its tolerances"):
        checks = steps.checks(plan, outcome, scratch)
    with _stage("4/4 Comparing with the paper's gate, and writing the report"):
        _write_report(plan, outcome, checks, scratch, warning_texts)
    return page.summary(plan, outcome)


def run(settings: steps.Settings, out: str | None) -> None:
    """Make a study in the folder `out`, by default studies/NAME-GATE, and print its summary."""
    warning_texts: list[str] = []

    def record_and_print(message: object, *_: object) -> None:
        warning_texts.append(str(message))
        print_warning(message)

    with warnings.catch_warnings(action="default"), one_interrupt() as is_deaf:
        warnings.showwarning = record_and_print  # type: ignore[assignment]
        plan = steps.plan(settings)
        destination = _destination(settings, plan, out)
        workspace = destination.new_workspace()
        try:
            summary = _write_study(plan, workspace, warning_texts)
            is_deaf.set()  # the study is whole, so nothing may stop it now
            folder = destination.finish(workspace)
        except BaseException:  # An interrupt must keep the gate too.
            is_deaf.set()
            if abandon(workspace):
                print(printable(f"The study did not finish, but its designed gate is kept in {workspace}"), flush=True)
            raise
        print("", *map(printable, [*summary, f"Open {folder / REPORT}"]), sep="\n")
