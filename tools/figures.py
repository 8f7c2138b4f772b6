"""`make figures`: run one notebook if it is stale, and only then move its figures into place."""

import hashlib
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
from dfs_control.data.text import as_path, write_atomically
from dfs_control.lab.study.command import command
from dfs_control.model import checks as check
from tools.execute import convert, defaults, execute, find, split_overrides

FIGURES, STAMPS = Path("figures"), Path("build/stamps")
_PACKAGES = ("dfs-control", "numpy", "scipy", "sympy", "matplotlib")
_SET_BY_MAKE = ("output_dir", "check_claims")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _overrides(notebook: Path, selected: list[Path], text: str) -> dict[str, Any]:
    """This notebook's share of the overrides. Each must be a parameter of at least one selected notebook."""
    given, known = split_overrides(text), {path: defaults(path) for path in selected}
    check.known_keys(given, sorted({name for own in known.values() for name in own} - set(_SET_BY_MAKE)), "parameter")
    converted = {path: {k: convert(k, v, own[k]) for k, v in given.items() if k in own} for path, own in known.items()}
    return converted[notebook]


def _inputs(notebook: Path) -> list[Any]:
    library = Path(dfs_control.__file__).parent
    files = [notebook, *sorted(p for p in library.rglob("*") if p.suffix in (".py", ".json", ".toml"))]
    return [[str(path), path.stat().st_mtime_ns, path.stat().st_size] for path in files]


def _is_fresh(stamp: Path, fingerprint: str, folder: Path) -> bool:
    try:
        last = json.loads(stamp.read_text())
        return last["inputs"] == fingerprint and all(
            _digest((folder / k).read_bytes()) == v for k, v in last["outputs"].items()
        )
    except (OSError, ValueError, KeyError):
        return False


def build(notebook: Path, overrides: dict[str, Any], folder: Path) -> None:
    parameters = defaults(notebook)
    if any(parameters[name] != value for name, value in overrides.items()) and "check_claims" in parameters:
        overrides = overrides | {"check_claims": False}
    record = {
        "notebook": notebook.name,
        "parameters": {name: value for name, value in (parameters | overrides).items() if name != "output_dir"},
        "versions": {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES},
    }
    fingerprint = _digest(json.dumps([record, _inputs(notebook)]).encode())
    stamp = STAMPS / f"{notebook.stem}-{_digest(bytes(folder.resolve()))[:12]}.json"
    if _is_fresh(stamp, fingerprint, folder):
        print(f"{notebook.stem}: up to date", flush=True)
        return
    print(f"{notebook.stem}: running", flush=True)
    began = time.monotonic()
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        execute(notebook, overrides | {"output_dir": scratch})
        made = {path.name: path.read_bytes() for path in sorted(Path(scratch).iterdir())}
    for name in made:
        if name.endswith(".json"):
            made[name] = (json.dumps(record | json.loads(made[name]), indent=1, ensure_ascii=False) + "\n").encode()
        write_atomically(folder / name, made[name])
    STAMPS.mkdir(parents=True, exist_ok=True)
    write_atomically(stamp, json.dumps({"inputs": fingerprint, "outputs": {k: _digest(v) for k, v in made.items()}}))
    figures = ", ".join(name.removesuffix(".png") for name in made if name.endswith(".png"))
    print(f"{notebook.stem}: {figures or 'proved'} ({time.monotonic() - began:.0f} s)", flush=True)


def main(number: str, *selected: str) -> None:
    text, folder = os.environ.get("PARAMS", ""), as_path(os.environ.get("OUT") or FIGURES)
    if find(number).stem.endswith(("explorer", "study")):
        raise ValueError(f"{find(number).name} makes no figure; use make lab or make study")
    overrides = _overrides(find(number), [find(other) for other in selected or [number]], text)
    if text.strip() and folder.resolve() == FIGURES.resolve():
        raise ValueError("PARAMS needs another folder, so that the paper's figures stay as they are: add OUT=folder")
    build(find(number), overrides, folder)


if __name__ == "__main__":
    with command():
        main(*sys.argv[1:])
