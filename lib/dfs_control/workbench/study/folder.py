"""The output folder of a study. It holds one whole study or the one before it, whatever interrupts the writing.

A study replaces only what a study wrote. To tell that, each report ends with a seal: a comment that holds a hash of the
study's inputs, and one of each of its files.
"""

from __future__ import annotations

import os
import re
import shutil
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count, filterfalse
from pathlib import Path
from typing import NamedTuple

from dfs_control.files.text import replace_all, short_digest

REPORT = "report.html"
_FILES = ("gate.json", "molecule.toml", "gate.bruker", "gate.RF", "check.bruker", "check.RF", REPORT)  # the report last
_SEAL = b"\n<!-- dfs-control study: "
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
        if sys.platform != "win32" and folder.is_dir():
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            with suppress(OSError):  # some network file systems have no locks
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


class Destination(NamedTuple):
    """Where a study is to go. Unless the user named that folder, it gives way to NAME-2, NAME-3 and so on."""

    folder: Path
    is_named: bool
    inputs: str  # a hash of all that decides the study
    sources: tuple[Path, ...] = ()  # the files that it reads

    @property
    def _lock(self) -> Path:
        """The folder that all studies lock which could end up in the same place."""
        return self.folder if self.is_named else self.folder.parent

    def _obstacle(self, folder: Path) -> str:
        """Why the study may not put its files into this folder, or "" if it may."""
        if any(os.path.lexists(path) and not path.is_dir() for path in (folder, *folder.parents)):
            return f"the output must be a folder, but a file is in the way of {folder}"
        inputs, *digests = _seal_in(folder)
        for path in filter(os.path.lexists, (folder / name for name in _FILES)):
            if path.is_symlink() or not path.is_file() or _digest(path) not in digests:
                return f"{path} is in the way, and is not as a study left it; move it, or name another folder"
            if any(source.exists() and path.samefile(source) for source in self.sources):
                return f"the study would replace its own input, {path}; name another folder"
            if not self.is_named and inputs != self.inputs:
                return f"{folder} holds a study of other inputs"
        return ""

    def free_folder(self) -> Path:
        """The folder that the study may fill as things stand. Raises ValueError if there is none."""
        obstacle = self._obstacle(self.folder)
        if not obstacle:
            return self.folder
        if self.is_named or not self.folder.parent.is_dir():
            raise ValueError(obstacle)
        numbered = (self.folder.with_name(f"{self.folder.name}-{number}") for number in count(2))
        return next(filterfalse(self._obstacle, numbered))

    def new_workspace(self) -> Path:
        """Make the first of unfinished-1, unfinished-2, ... that the folder lacks, which shows that it is writable."""
        with _locked(self._lock):
            folder = self.free_folder()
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

    def finish(self, workspace: Path) -> Path:
        """Seal a whole study and move it into its folder, which is returned. That may have filled meanwhile."""
        made = [workspace / name for name in _FILES if (workspace / name).exists()]
        seal = " ".join([self.inputs, *map(_digest, made), "-->\n"])
        with (workspace / REPORT).open("ab") as report:
            report.write(_SEAL + seal.encode())
        with _locked(self._lock):
            folder = self.free_folder()
            folder.mkdir(exist_ok=True)
            replace_all({folder / path.name: path for path in made})
        shutil.rmtree(workspace, ignore_errors=True)
        return folder


def _unsealed(path: Path) -> tuple[bytes, bytes]:
    """A file's content without any seal, and that seal."""
    parts = re.fullmatch(rb"(?s)(.*)" + re.escape(_SEAL) + rb"([0-9a-f ]+)-->\n", path.read_bytes())
    return (parts[1], parts[2]) if parts else (path.read_bytes(), b"")


def _digest(path: Path) -> str:
    return short_digest(path.name.encode() + _unsealed(path)[0])


def _seal_in(folder: Path) -> list[str]:
    """The hash of the inputs of the study in a folder, and then those of its files; only "" if it holds none."""
    seal = _unsealed(folder / REPORT)[1] if (folder / REPORT).is_file() else b""
    return seal.decode().split() or [""]


def abandon(workspace: Path) -> bool:
    """Whether a designed gate is kept in the workspace. Without one, it leaves no trace."""
    has_gate = (workspace / "gate.json").exists()
    if not has_gate:
        shutil.rmtree(workspace, ignore_errors=True)
    return has_gate
