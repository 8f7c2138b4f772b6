"""The README's example runs from an installed copy, outside the checkout, on the core dependencies alone."""

import os
import re
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PIP = [sys.executable, "-m", "pip", "--quiet"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]
SHIPPED = "dfs.load_molecule('crotonic-acid'), dfs.shipped_sequence('crotonic-acid/x90-1')"
PRELUDE = """
import sys
sys.path.insert(0, "installed")
sys.modules.update(dict.fromkeys(["matplotlib", "sympy", "IPython", "ipywidgets", "papermill", "qutip", "distributed"]))
import dfs_control
assert "installed" in dfs_control.__file__
"""


def files_in(folder):
    files = (path for path in folder.rglob("[!.]*.*") if path.suffix != ".pyc")
    return {path.relative_to(folder): path.read_bytes() for path in files}


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_readme_example(route, tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "lib", source / "lib", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    if route == "wheel":
        subprocess.run([*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, source], check=True)
        (package,) = tmp_path.glob("*.whl")
    elif shutil.which("git"):
        for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--no-verify", "-m", "test"]):
            subprocess.run(
                ["git", "-c", "user.name=test", "-c", "user.email=test@example.com", *command], cwd=source, check=True
            )
        package = f"git+{source.as_uri()}"
    else:
        pytest.skip("git is not installed")
    subprocess.run([*PIP, "install", *OFFLINE, "--target", tmp_path / "installed", package], check=True)
    shutil.rmtree(source)

    installed = tmp_path / "installed/dfs_control"
    assert files_in(installed) == files_in(ROOT / "lib/dfs_control")  # with the shipped data and the templates

    if route == "wheel":  # The same files need to be run only once.
        example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[1]
        printed = subprocess.check_output([sys.executable, "-c", PRELUDE + example + SHIPPED], cwd=tmp_path, text=True)
        assert printed.split() == re.findall(r"\d\.\de-\d\d", example)

        study = [sys.executable, tmp_path / "installed/bin/dfs-control", "study"]
        run = partial(
            subprocess.run, cwd=tmp_path, env=os.environ | {"PYTHONPATH": "installed"}, capture_output=True, text=True
        )
        assert "--spectrometer" in run([*study, "--help"]).stdout
        refused = run([*study, "crotonic-acid-lab", "--duration=43"]).stderr
        assert "the assumed noise contradicts" in refused and "relaxation rules out" in refused  # one is a template
