"""Imports run one way, from the laboratory down to the model."""

import ast
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

import dfs_control as dfs

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "lib" / "dfs_control"
LAYERS = ["model", "solvers", "nmr", "data", "display", "lab"]
# Each of these happens inside one function, for something that only some callers need.
UPWARD = {
    ("data/molecules.py", "lab"),  # a molecule that is a table
    ("nmr/spectrum.py", "display"),  # a spectrum shown in a cell
}
PAPER_NOTEBOOKS = sorted(ROOT.glob("notebooks/0[1-8]-*.ipynb"))


def imported_modules(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute, so that each shows its layer"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def layers_loaded_by(program):
    listing = "\nimport sys; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", program + listing], text=True).split()
    return {layer for layer in LAYERS if f"dfs_control.{layer}" in modules}


def test_the_package_is_its_layers():
    names = {path.name for path in PACKAGE.iterdir()} - {"__pycache__"}
    assert names == {*LAYERS, "__init__.py", "__main__.py", "_aliases.py", "book.py", "py.typed"}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_downwards(layer):
    allowed = {*LAYERS[: LAYERS.index(layer) + 1], "__version__"}
    for path in (PACKAGE / layer).rglob("*.py"):
        tree = ast.parse(path.read_text("utf-8"))
        tree.body = [node for node in tree.body if not ast.unparse(node).startswith("if TYPE_CHECKING")]
        modules = [name.split(".") for name in imported_modules(tree)]
        reached = {parts[1] if len(parts) > 1 else "the package" for parts in modules if parts[0] == "dfs_control"}
        assert {(path.relative_to(PACKAGE).as_posix(), name) for name in reached - allowed} <= UPWARD
        assert "tools" not in {parts[0] for parts in modules}


def test_simulating_a_system_imports_no_nmr():
    program = f"""
import sys; sys.path.insert(0, {str(ROOT / "tests")!r})
import numpy as np, dfs_control as dfs, platforms
dots, train, noise, code = platforms.nz1(1)
train += dfs.Sequence([dfs.Unitary(np.eye(8))])
for method in ("exact", "cumulant", "monte-carlo"):
    repr(dfs.average_channel(dots, train, noise, code, method))
dfs.error_budget(dots, train, np.eye(2), noise, code)
dfs.spectral_error(dots, train, noise[0].spectrum, code, control="J01")
dfs.gate_fidelity(dots, train, np.eye(2), code=code), dfs.leakage_curve(dots, train, code, 0)
dfs.propagator(dots, train), dfs.average_channel(*platforms.ions(1, levels=3))
dfs.sweep(dict(noise=[noise]), system=dots, sequence=train, code=code, progress=False)
"""
    assert layers_loaded_by(program) == {"model", "solvers"}


def test_simulating_a_molecule_imports_no_laboratory():
    program = (
        "import dfs_control as dfs\n"
        "pair, lab = dfs.SpinSystem([300, -300], {(0, 1): 50}, t1=[1, 1]), dfs.Spectrometer(ring_time=1e-6)\n"
        "train = dfs.carr_purcell(1, 1e-3, amplitude_hz=1e4)\n"
        "dfs.average_channel(pair, train, dfs.OUNoise(30, 1e-3), dfs.pair_code(1), spectrometer=lab)"
    )
    assert layers_loaded_by(program) == {"model", "solvers", "nmr"}


def test_the_papers_notebooks_need_no_laboratory():
    cells = [cell for path in PAPER_NOTEBOOKS for cell in json.loads(path.read_text("utf-8"))["cells"]]
    source = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    uses = {*re.findall(r"(?m)^from dfs_control.*", source), *re.findall(r"\bdfs\.\w+", source)}
    program = "\n".join(["import dfs_control as dfs", *uses, "dfs.load_molecule('crotonic-acid')"])
    assert layers_loaded_by(program) == {"model", "solvers", "nmr", "data", "display"}


def test_the_notebooks_import_only_public_names():
    for path in ROOT.glob("notebooks/*.ipynb"):
        for cell in json.loads(path.read_text("utf-8"))["cells"]:
            for module, names in re.findall(r"(?m)^from (dfs_control\S*) import (.*)", "".join(cell["source"])):
                public = {"dfs_control": [*dfs.__all__, "plots"], "dfs_control.book": dfs.book.__all__}[module]
                assert set(names.split(", ")) <= set(public)
