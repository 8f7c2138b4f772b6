"""`make figures`: run one notebook if it is stale, and only then move its figures into place.

A stamp file records a hash of all that went into a notebook's last run, and a hash of each file that came out. The
notebook is stale if any of these has changed. A figure that comes out the same as before keeps its old files.
"""

import json
import os
import platform
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any

import dfs_control
from dfs_control.files.text import as_path, short_digest, write_all, write_atomically
from dfs_control.model import checks as check
from dfs_control.workbench.study.command import command
from tools.execute import convert, defaults, execute, find, split_overrides
from tools.same_figure import same_figure

FIGURES = Path("figures")  # the committed figures of the paper
STAMPS = Path("build/stamps")  # one stamp file for each notebook and output folder
_PACKAGES = ("dfs-control", "numpy", "scipy", "sympy", "matplotlib")  # their versions are recorded with each figure
_SET_BY_MAKE = ("output_dir", "check_claims")  # the notebook parameters that PARAMS may not set
_LIBRARY_SUFFIXES = (".py", ".json", ".toml")  # the library's code, shipped pulses and shipped molecules


def _overrides(notebook: Path, selected: list[Path], text: str) -> dict[str, Any]:
    """The overrides in the text of PARAMS that apply to this notebook.

    Each must be a parameter of at least one selected notebook. They are converted for all the selected notebooks, so
    that a bad value stops every one of them before it runs.
    """
    given = split_overrides(text)
    defaults_of = {path: defaults(path) for path in selected}
    all_names = {name for parameters in defaults_of.values() for name in parameters}
    check.known_keys(given, sorted(all_names - set(_SET_BY_MAKE)), "parameter")
    overrides_of = {}
    for path, parameters in defaults_of.items():
        overrides_of[path] = {
            name: convert(name, value, parameters[name]) for name, value in given.items() if name in parameters
        }
    return overrides_of[notebook]


def _provenance(notebook: Path, parameters: dict[str, Any]) -> dict[str, Any]:
    """What a figure's JSON file says about how the figure was made."""
    package_versions = {name: version(name) for name in _PACKAGES}
    return {
        "notebook": notebook.name,
        "parameters": {name: value for name, value in parameters.items() if name != "output_dir"},
        "versions": {"python": platform.python_version()} | package_versions,
    }


def _digest_of_inputs(notebook: Path, provenance: dict[str, Any]) -> str:
    """A hash of the provenance, and of the path, time and size of the notebook and of each file of the library."""
    library = Path(dfs_control.__file__).parent
    library_files = sorted(path for path in library.rglob("*") if path.suffix in _LIBRARY_SUFFIXES)
    file_states = []
    for path in [notebook, *library_files]:
        status = path.stat()
        file_states.append([str(path), status.st_mtime_ns, status.st_size])
    return short_digest(json.dumps([provenance, file_states]).encode())


def _is_up_to_date(stamp: Path, inputs_digest: str, folder: Path) -> bool:
    """Whether the last run had these inputs, and its files are still as it left them."""
    try:
        last_run = json.loads(stamp.read_text())
        if last_run["inputs"] != inputs_digest:
            return False
        return all(short_digest((folder / name).read_bytes()) == digest for name, digest in last_run["outputs"].items())
    except (OSError, ValueError, KeyError):  # the stamp or a figure is missing, or the stamp is damaged
        return False


def _write_stamp(stamp: Path, inputs_digest: str, files: dict[str, bytes]) -> None:
    output_digests = {name: short_digest(content) for name, content in files.items()}
    stamp.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(stamp, json.dumps({"inputs": inputs_digest, "outputs": output_digests}))


def _make_files(notebook: Path, overrides: dict[str, Any], provenance: dict[str, Any]) -> dict[str, bytes]:
    """Run the notebook, and return the contents of its files by name, with the provenance added to each JSON file."""
    with tempfile.TemporaryDirectory() as scratch:
        execute(notebook, overrides | {"output_dir": scratch})
        files = {path.name: path.read_bytes() for path in sorted(Path(scratch).iterdir())}
    for name, content in files.items():
        if name.endswith(".json"):
            text = json.dumps(provenance | json.loads(content), indent=1, ensure_ascii=False)
            files[name] = (text + "\n").encode()
    return files


def _store(files: dict[str, bytes], folder: Path) -> None:
    """Write all the files of each figure that has changed, and none of the others."""
    figures: dict[str, dict[str, bytes]] = {}
    for name, content in files.items():
        figures.setdefault(Path(name).stem, {})[Path(name).suffix] = content
    for stem, new in figures.items():
        paths = {suffix: folder / f"{stem}{suffix}" for suffix in new}
        old = {suffix: path.read_bytes() for suffix, path in paths.items() if path.is_file()}
        if not same_figure(old, new):
            write_all({path: new[suffix] for suffix, path in paths.items()})


def build(notebook: Path, overrides: dict[str, Any], folder: Path) -> None:
    """Bring the notebook's figures in `folder` up to date. If the notebook fails, the old figures stay."""
    parameters = defaults(notebook)
    differs_from_defaults = any(parameters[name] != value for name, value in overrides.items())
    if differs_from_defaults and "check_claims" in parameters:  # the claims are made for the default parameters
        overrides = overrides | {"check_claims": False}
    provenance = _provenance(notebook, parameters | overrides)
    inputs_digest = _digest_of_inputs(notebook, provenance)
    folder_digest = short_digest(bytes(folder.resolve()))
    stamp = STAMPS / f"{notebook.stem}-{folder_digest[:12]}.json"
    if _is_up_to_date(stamp, inputs_digest, folder):
        print(f"{notebook.stem}: up to date", flush=True)
        return

    print(f"{notebook.stem}: running", flush=True)
    began = time.monotonic()
    folder.mkdir(parents=True, exist_ok=True)
    files = _make_files(notebook, overrides, provenance)
    _store(files, folder)
    _write_stamp(stamp, inputs_digest, {name: (folder / name).read_bytes() for name in files})

    figures = [name.removesuffix(".png") for name in files if name.endswith(".png")]
    outcome = ", ".join(figures) if figures else "proved"  # a notebook without figures is a derivation
    print(f"{notebook.stem}: {outcome} ({time.monotonic() - began:.0f} s)", flush=True)


def main(number: str, *selected: str) -> None:
    """Build notebook `number`, one of those `selected` in this run of make. PARAMS and OUT are in the environment."""
    params_text = os.environ.get("PARAMS", "")
    folder = as_path(os.environ.get("OUT") or FIGURES)
    notebook = find(number)
    if notebook.stem.endswith(("explorer", "study")):
        raise ValueError(f"{notebook.name} makes no figure; use make lab or make study")
    selected_notebooks = [find(other) for other in selected] if selected else [notebook]
    overrides = _overrides(notebook, selected_notebooks, params_text)
    if params_text.strip() and folder.resolve() == FIGURES.resolve():
        raise ValueError("PARAMS needs another folder, so that the paper's figures stay as they are: add OUT=folder")
    build(notebook, overrides, folder)


if __name__ == "__main__":
    with command():
        main(*sys.argv[1:])
