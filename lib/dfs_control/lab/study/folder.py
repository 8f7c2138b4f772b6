"""The output folder of a study. It holds one whole study or the one before it, whatever interrupts the writing."""

from __future__ import annotations

import os
import shutil
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path

_REPORT = "report.html"
_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGXCPU", "SIGALRM", "SIGBREAK")


@contextmanager
def one_interrupt() -> Iterator[threading.Event]:
    """Turn the first signal that would end the process into a KeyboardInterrupt, and ignore those after it.

    Once the event is set, even the first is ignored.
    """
    is_deaf = threading.Event()

    def interrupt(*_: object) -> None:
        if not is_deaf.is_set():
            is_deaf.set()
            raise KeyboardInterrupt

    numbers = [getattr(signal, name) for name in _SIGNALS if hasattr(signal, name)]
    with ExitStack() as handlers:
        for number in numbers if threading.current_thread() is threading.main_thread() else []:
            if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                handlers.callback(signal.signal, number, signal.signal(number, interrupt))
        yield is_deaf


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Wait until no other study is moving files in this folder. The lock ends with its process."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            with suppress(OSError):  # some network file systems have no locks
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def new_workspace(folder: Path) -> Path:
    """Make the first of unfinished-1, unfinished-2, ... that the folder lacks. That shows that it can be written."""
    if any(path.exists() and not path.is_dir() for path in (folder, *folder.parents)):
        raise ValueError(f"the output must be a folder, but a file is in the way of {folder}")
    for number in count(1):
        workspace = folder / f"unfinished-{number}"
        try:
            workspace.mkdir(parents=True)
        except FileExistsError:
            continue
        except OSError as error:
            raise ValueError(f"the output folder {folder} cannot be written: {error.strerror}") from None
        break
    return workspace


def _move_in(workspace: Path, folder: Path) -> None:
    """Move the earlier files out, the report first, and then the new ones in, the report last.

    So even a process that is killed outright leaves no report beside another gate's files, and loses no file.
    """
    names = sorted((path.name for path in workspace.iterdir()), key=lambda name: name != _REPORT)
    earlier = workspace / "earlier"
    earlier.mkdir()
    moves = [(folder / name, earlier / name) for name in names if (folder / name).is_file()]
    moves += [(workspace / name, folder / name) for name in reversed(names)]
    with ExitStack() as undo:
        undo.callback(earlier.rmdir)
        for source, target in moves:
            source.replace(target)
            undo.callback(target.replace, source)
        undo.pop_all()
    shutil.rmtree(workspace, ignore_errors=True)


def finish(workspace: Path) -> None:
    """Put a whole study in the place of any earlier one."""
    with _locked(workspace.parent):
        _move_in(workspace, workspace.parent)


def abandon(workspace: Path) -> Path | None:
    """Keep a designed gate where it replaces nothing, and return that place. Without a gate, leave no trace."""
    folder = workspace.parent
    if not (workspace / "gate.json").exists():
        shutil.rmtree(workspace, ignore_errors=True)
        return None
    with suppress(OSError), _locked(folder):
        if not any((folder / name).exists() for name in [_REPORT, *os.listdir(workspace)]):
            _move_in(workspace, folder)
            return folder
    return workspace
