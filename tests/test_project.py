"""The docs, the notebooks and the environment files stay in step with the code."""

import json
import re
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement

import dfs_control as dfs
from tools.execute import defaults

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("name", ["api.md", "your-molecule.md", "noise.md", "console.md"])
def test_python_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(ROOT / "docs" / name, "python"))
    assert "assert" in code
    exec(code, {})


@pytest.mark.parametrize(
    ("page", "language", "load", "read", "wanted"),
    [
        ("your-molecule.md", "csv", dfs.load_molecule, lambda s: s.shifts_hz, (1000, -1000)),
        ("formats.md", "toml", dfs.load_molecule, lambda s: s.shifts_hz, (8186.05, -7564.16)),
        ("spectrometer.md", "toml", dfs.load_spectrometer, lambda s: (s.peak_hz, s.max_energy), (2e4, 3e5)),
        ("noise.md", "csv", dfs.load_decays, lambda d: d.durations[0], 5e-3),
        ("formats.md", "json", dfs.load_sequence, lambda s: s.duration, 1.052e-3),
    ],
)
def test_file_examples(tmp_path, page, language, load, read, wanted):
    (path := tmp_path / f"example.{language}").write_text(blocks(ROOT / "docs" / page, language)[0], "utf-8")
    assert read(load(path)) == pytest.approx(wanted)


@pytest.mark.parametrize("path", PAGES + NOTEBOOKS, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    links = re.findall(r"\]\(([\w./-]+\.\w+)(?:#[\w-]+)?\)", path.read_text("utf-8"))
    assert [link for link in links if not (path.parent / link).exists()] == []


def test_the_api_page_has_every_public_name():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    names = dfs.__all__ + dfs.theory.__all__ + dfs.decoupling.__all__ + dfs.plots.__all__
    assert [name for name in names if not re.search(rf"[`.]{name}\b", page)] == []


def test_the_index_has_every_equation_and_figure():
    page = (ROOT / "docs/paper.md").read_text("utf-8")
    assert [int(n) for row in re.findall(r"(?m)^\| Eq\. ([^|]*)", page) for n in re.findall(r"\d+", row)] == list(
        range(1, 41)
    )
    assert re.findall(r"\[Fig\. (\d)\]", page) == list("123456")


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks_have_parameters_outputs_and_assertions(path):
    cells = [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"]
    assert defaults(path) and any("assert " in line for cell in cells for line in cell["source"])
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))


def test_environment_yml_is_in_step():
    listed = set(yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"])
    needed = {
        f"python{PROJECT['requires-python']}",
        "pip",
        *PROJECT["dependencies"],
        *(item for item in PROJECT["optional-dependencies"]["notebooks"] if ";" not in item),  # conda needs no wheels
    }
    assert needed <= listed <= needed | set(PROJECT["optional-dependencies"]["test"])


def test_every_dependency_is_locked():
    wanted = [
        *PROJECT["dependencies"],
        *(item for extra in PROJECT["optional-dependencies"].values() for item in extra),
    ]
    locked = re.findall(r"(?m)^([\w-]+)==", (ROOT / "requirements.lock").read_text())
    assert {re.match(r"[\w-]+", item)[0] for item in wanted} - set(locked) == {"dfs-control"}


def test_intel_macs_get_versions_that_have_wheels():
    intel_mac = {"sys_platform": "darwin", "platform_machine": "x86_64", "os_name": "posix"}
    lines = (ROOT / "requirements.lock").read_text().splitlines()
    pins = [Requirement(line) for line in lines if not line.startswith("#")]
    locked = {pin.name: pin.specifier for pin in pins if not pin.marker or pin.marker.evaluate(intel_mac)}
    assert "turbohtml" not in locked and str(locked["argon2-cffi-bindings"]).startswith("==25.")


def test_the_citation_has_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == dfs.__version__
