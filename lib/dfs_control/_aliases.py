"""The module paths of earlier releases, which notebooks import and pickles name."""

from __future__ import annotations

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "_checks": "model.checks",
    "_run.cli": "lab.study.cli",
    "arrangement": "lab.study.arrangement",
    "budget": "lab.budget",
    "channel": "model.channel",
    "codes": "model.codes",
    "decoupling": "model.decoupling",
    "design.paper_gate": "solvers.paper_gate",
    "design.report": "model.design",
    "encoding": "model.encoding",
    "equations": "display.equations",
    "explorer": "lab.explorer",
    "files.shapes": "lab.files.shapes",
    "files.shipped": "data.shipped",
    "files.text": "data.text",
    "fit_plot": "lab.fitting.plot",
    "fitting.decays": "lab.fitting.decays",
    "fitting.fit": "lab.fitting.fit",
    "fitting.spectrum": "lab.fitting.spectrum",
    "gates": "model.gates",
    "noise": "model.noise",
    "operators": "model.operators",
    "paper_sequences": "model.paper_sequences",
    "plots": "display.plots",
    "publish": "display.publish",
    "sequences": "model.sequences",
    "spectrometer": "model.spectrometer",
    "spins": "model.spins",
    "study": "lab.study.steps",
    "study_page": "lab.study.page",
    "theory": "model.theory",
}
_PREFIX = "dfs_control."


class _Aliases(MetaPathFinder, Loader):
    """Makes `import dfs_control.old` give the very module that it has become.

    An old package stays an empty package of its own, so that its other old paths cannot load a module a second time.
    """

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        old = fullname.removeprefix(_PREFIX)
        if not fullname.startswith(_PREFIX):
            return None
        if any(name.startswith(f"{old}.") for name in MOVED):
            return ModuleSpec(fullname, self, is_package=True)
        return ModuleSpec(fullname, self) if old in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix(_PREFIX)
        if old in MOVED:
            sys.modules[module.__name__] = importlib.import_module(_PREFIX + MOVED[old])


def install() -> None:
    sys.meta_path.insert(0, _Aliases())
