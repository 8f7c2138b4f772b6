"""The output folder of a study. It holds one whole study or the one before it, whatever interrupts the writing.

A study replaces only what a study wrote. To tell that, each report ends with a seal: a comment that holds a hash of the
study's inputs, and one of each of its files.
"""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count, filterfalse
from os.path import lexists
from pathlib import Path

from filelock import SoftFileLock

from dfs_control.files.text import as_path, replace_all, short_digest
from dfs_control.workbench.study.planning import Plan

REPORT = "report.html"
_FILES = ("gate.json", "molecule.toml", "gate.bruker", "gate.RF", "check.bruker", "check.RF", REPORT)  # the report last
_SEAL = b"\n<!-- dfs-control study: %s -->\n"
_SEAL_AT_THE_END = re.compile(_SEAL % rb"([0-9a-f ]+)" + rb"\Z")
_LONGEST_WAIT = 60  # s, for a lock that a study holds for milliseconds


def _digest(path: Path) -> str:
    """A hash of a file's name and content, without any seal."""
    return short_digest(path.name.encode() + _SEAL_AT_THE_END.sub(b"", path.read_bytes()))


class Destination:
    """Where a study is to go: the folder `out`, or else studies/NAME-GATE, which gives way to NAME-GATE-2 and so on."""

    def __init__(self, plan: Plan, out: str) -> None:
        settings = plan.settings
        self.folder = as_path(out or f"studies/{Path(settings.molecule).stem}-{plan.gate_name}")
        self.is_named = bool(out)
        self.inputs = short_digest(ascii([settings.command, plan.spins, plan.noise, plan.lab]).encode())
        self.sources = [as_path(name) for name in (settings.molecule, settings.decays, settings.spectrometer)]

    def _obstacle(self, folder: Path) -> str:
        """Why the study may not put its files into this folder, or "" if it may."""
        if lexists(folder) and not folder.is_dir():
            return f"a file is in the way of {folder}"
        report = folder / REPORT
        seal = b"".join(_SEAL_AT_THE_END.findall(report.read_bytes())).decode() if report.is_file() else ""
        for path in filter(lexists, map(folder.joinpath, _FILES)):
            if path.is_symlink() or not path.is_file() or _digest(path) not in seal:
                return f"{path} is in the way, and is not as a study left it; move it, or name another folder"
            if any(map(path.samefile, filter(Path.exists, self.sources))):
                return f"the study would replace its own input, {path}; name another folder"
            if not self.is_named and not seal.startswith(self.inputs):
                return f"{folder} holds a study of other inputs"
        return ""

    @contextmanager
    def _free_folder(self) -> Iterator[Path]:
        """The folder that the study may fill, while all studies wait that could end up in the same place."""
        shared = self.folder if self.is_named else self.folder.parent
        with SoftFileLock(shared / ".dfs-control.lock", timeout=_LONGEST_WAIT):
            obstacle = self._obstacle(self.folder)
            if obstacle and self.is_named:
                raise ValueError(obstacle)
            numbered = (Path(f"{self.folder}-{number}") for number in count(2))
            yield next(filterfalse(self._obstacle, numbered)) if obstacle else self.folder

    def new_workspace(self) -> Path:
        """Make the first of unfinished-1, unfinished-2, ... that the folder lacks, which shows that it is writable."""
        try:
            with self._free_folder() as folder:
                workspace = next(filterfalse(lexists, (folder / f"unfinished-{number}" for number in count(1))))
                workspace.mkdir(parents=True)
        except (FileExistsError, NotADirectoryError):
            raise ValueError(f"the output must be a folder, but a file is in the way of {self.folder}") from None
        except OSError as error:
            raise ValueError(f"the output folder {self.folder} cannot be written: {error.strerror or error}") from None
        return workspace

    def finish(self, workspace: Path) -> Path:
        """Seal a whole study and move it into its folder, which is returned. That may have filled meanwhile."""
        made = [workspace / name for name in _FILES]
        seal = _SEAL % " ".join([self.inputs, *map(_digest, made)]).encode()
        with (workspace / REPORT).open("ab") as report:
            report.write(seal)
        with self._free_folder() as folder:
            folder.mkdir(exist_ok=True)
            replace_all({folder / path.name: path for path in made})
        shutil.rmtree(workspace, ignore_errors=True)
        return folder
