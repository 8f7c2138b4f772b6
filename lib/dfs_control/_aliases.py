"""The module paths of earlier releases, which notebooks import and pickles name."""

from __future__ import annotations

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from dfs_control.model import sequences

MOVED = {
    "_checks": "model.checks",
    "_run.cli": "lab.study.cli",
    "arrangement": "lab.study.arrangement",
    "budget": "solvers.budget",
    "channel": "model.channel",
    "codes": "model.codes",
    "decoupling": "nmr.decoupling",
    "design.paper_gate": "nmr.paper_gate",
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
    "lab.budget": "solvers.budget",
    "model.decoupling": "nmr.decoupling",
    "model.paper_sequences": "nmr.paper_sequences",
    "model.spectrometer": "nmr.spectrometer",
    "model.spins": "nmr.spins",
    "model.theory": "nmr.theory",
    "noise": "model.noise",
    "operators": "model.operators",
    "paper_sequences": "nmr.paper_sequences",
    "plots": "display.plots",
    "preparations": "nmr.preparations",
    "publish": "display.publish",
    "sequences": "model.sequences",
    "solvers.lindblad": "nmr.lindblad",
    "solvers.paper_gate": "nmr.paper_gate",
    "solvers.spectrum": "nmr.spectrum",
    "spectrometer": "nmr.spectrometer",
    "spins": "nmr.spins",
    "study": "lab.study.steps",
    "study_page": "lab.study.page",
    "theory": "nmr.theory",
}
_PREFIX = "dfs_control."
_LAYERS = ("model", "solvers", "lab")  # these are packages still, though some of their modules have moved
_PULSES = ("Pulse", "Rotation")  # they stood beside the other steps


class _Aliases(MetaPathFinder, Loader):
    """Makes `import dfs_control.old` give the very module that it has become.

    An old package stays an empty package of its own, so that its other old paths cannot load a module a second time.
    """

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        old = fullname.removeprefix(_PREFIX)
        if not fullname.startswith(_PREFIX):
            return None
        if old not in _LAYERS and any(name.startswith(f"{old}.") for name in MOVED):
            return ModuleSpec(fullname, self, is_package=True)
        return ModuleSpec(fullname, self) if old in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix(_PREFIX)
        if old in MOVED:
            sys.modules[module.__name__] = importlib.import_module(_PREFIX + MOVED[old])


def _pulse_class(name: str) -> Any:
    if name not in _PULSES:
        raise AttributeError(f"module {sequences.__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{_PREFIX}nmr.pulses"), name)


def install() -> None:
    vars(sequences)["__getattr__"] = _pulse_class
    sys.meta_path.insert(0, _Aliases())
