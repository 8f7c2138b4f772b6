"""Running a notebook with papermill, in this interpreter's environment, with checked parameters."""

import ast
import json
import logging
import os
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

from dfs_control.model import checks as check

NOTEBOOKS = Path("notebooks")


def find(number: str) -> Path:
    notebooks = {path.name[:2]: path for path in sorted(NOTEBOOKS.glob("[0-9][0-9]-*.ipynb"))}
    check.known_keys([key := number.split("-")[0].zfill(2)], notebooks, "notebook")
    return notebooks[key]


def defaults(notebook: Path) -> dict[str, Any]:
    """The values in the notebook's parameters cell."""
    cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
    tagged = ["".join(cell["source"]) for cell in cells if "parameters" in cell["metadata"].get("tags", [])]
    if len(tagged) != 1:
        raise ValueError(f"{notebook} must have one cell tagged 'parameters', but has {len(tagged)}")
    lines = (line for line in ast.parse(tagged[0]).body if isinstance(line, ast.Assign))
    return {ast.unparse(line.targets[0]): ast.literal_eval(line.value) for line in lines}


def split_overrides(text: str) -> dict[str, str]:
    """
    >>> split_overrides("tau_c=1e-3 cycles=[1, 2]")
    {'tau_c': '1e-3', 'cycles': '[1, 2]'}
    """
    before, *parts = re.split(r"(?:^|\s)([^\s=]+)\s*=", text.strip())
    if before:
        raise check.refuse("PARAMS", "of the form 'name=value name=value'", text)
    if len(set(parts[::2])) != len(parts[::2]):
        raise ValueError(f"PARAMS gives a name twice: {text}")
    return {name: value.strip() for name, value in zip(parts[::2], parts[1::2], strict=True)}


def _like(name: str, value: Any, default: Any) -> Any:
    if isinstance(default, list):
        values = list(value) if isinstance(value, list | tuple) else [value]
        if not values:
            raise check.refuse(name, "a list of at least one value", value)
        return [_like(f"each of {name}", item, default[0]) for item in values]
    if isinstance(default, bool | str):
        return check.instance(name, value, type(default))
    number = check.finite(name, value)
    if isinstance(default, int) and not number.is_integer():
        raise check.refuse(name, "a whole number", value)
    return int(value) if isinstance(default, int) else number


def convert(name: str, text: str, default: Any) -> Any:
    """Text from a command line as a value of the default's kind. It is parsed, never evaluated."""
    if isinstance(default, str):
        return text
    try:
        value = ast.literal_eval(text.strip())
    except (SyntaxError, ValueError):
        raise check.refuse(name, f"a value like {default!r}", text) from None
    return _like(name, value, default)


def execute(notebook: Path, parameters: dict[str, Any]) -> Any:
    """The executed notebook. A failing cell raises ValueError with that cell's source and error."""
    import nbformat
    import papermill

    logging.getLogger("papermill").setLevel(logging.CRITICAL)
    os.environ.pop("MPLBACKEND", None)
    with tempfile.TemporaryDirectory() as scratch:
        # A kernel of our own, so that no "python3" kernel of the user's can stand in for this environment.
        kernel = Path(scratch, "kernels", "dfs-control")
        kernel.mkdir(parents=True)
        argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}", "--log-level=CRITICAL"]
        (kernel / "kernel.json").write_text(
            json.dumps({"argv": argv, "display_name": "dfs-control", "language": "python"})
        )
        os.environ["JUPYTER_PATH"] = scratch
        source = nbformat.read(notebook, as_version=4)
        bar = {"desc": notebook.stem, "leave": False} if sys.stderr.isatty() else False
        try:
            done = papermill.execute_notebook(source, None, parameters, kernel_name="dfs-control", progress_bar=bar)
        except papermill.PapermillExecutionError as failure:
            cell = "\n".join(f"    {line}" for line in failure.source.splitlines())
            raise ValueError(
                f"{notebook.name} failed in this cell:\n{cell}\n{failure.ename}: {failure.evalue}"
            ) from None
    if any(cell.metadata.papermill.status != "completed" for cell in done.cells):
        raise KeyboardInterrupt  # papermill swallows it, and returns the half-run notebook
    return done
