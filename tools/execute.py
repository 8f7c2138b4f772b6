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

NOTEBOOKS = Path("notebooks")  # relative to the top of the checkout, where make runs
_KERNEL = "dfs-control"  # the name of the temporary Jupyter kernel
_NAME_AND_EQUALS = re.compile(r"(?:^|\s)([^\s=]+)\s*=")  # the start of one override, with its name captured


def find(number: str) -> Path:
    """The path of the notebook that is given as "4", "04" or "04-any-title"."""
    notebooks = {path.name[:2]: path for path in sorted(NOTEBOOKS.glob("[0-9][0-9]-*.ipynb"))}
    two_digits = number.split("-")[0].zfill(2)
    check.known_keys([two_digits], notebooks, "notebook")
    return notebooks[two_digits]


def defaults(notebook: Path) -> dict[str, Any]:
    """The values in the notebook's parameters cell, by name."""
    cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
    tagged = [cell for cell in cells if "parameters" in cell["metadata"].get("tags", [])]
    if len(tagged) != 1:
        raise ValueError(f"{notebook} must have one cell tagged 'parameters', but has {len(tagged)}")
    source = "".join(tagged[0]["source"])
    values = {}
    for statement in ast.parse(source).body:
        if isinstance(statement, ast.Assign):
            name = ast.unparse(statement.targets[0])
            values[name] = ast.literal_eval(statement.value)
    return values


def split_overrides(text: str) -> dict[str, str]:
    """Split the text of PARAMS into names and the text of their values.

    >>> split_overrides("tau_c=1e-3 cycles=[1, 2]")
    {'tau_c': '1e-3', 'cycles': '[1, 2]'}
    """
    before_first_name, *names_and_values = _NAME_AND_EQUALS.split(text.strip())
    if before_first_name:
        raise check.refuse("PARAMS", "of the form 'name=value name=value'", text)
    names = names_and_values[::2]
    values = names_and_values[1::2]
    if len(set(names)) != len(names):
        raise ValueError(f"PARAMS gives a name twice: {text}")
    return {name: value.strip() for name, value in zip(names, values, strict=True)}


def _with_type_of_default(name: str, value: Any, default: Any) -> Any:
    """The value, checked and converted to the default's type. A single value may stand for a list of one."""
    if isinstance(default, list):
        values = list(value) if isinstance(value, list | tuple) else [value]
        if not values:
            raise check.refuse(name, "a list of at least one value", value)
        return [_with_type_of_default(f"each of {name}", item, default[0]) for item in values]
    if isinstance(default, bool | str):
        return check.instance(name, value, type(default))
    number = check.finite(name, value)
    if not isinstance(default, int):
        return number
    if not number.is_integer():
        raise check.refuse(name, "a whole number", value)
    return int(value)


def convert(name: str, text: str, default: Any) -> Any:
    """Text from a command line as a value of the default's type. It is parsed, never evaluated."""
    if isinstance(default, str):
        return text
    try:
        value = ast.literal_eval(text.strip())
    except (SyntaxError, ValueError):
        raise check.refuse(name, f"a value like {default!r}", text) from None
    return _with_type_of_default(name, value, default)


def _register_kernel(folder: str) -> None:
    """Give Jupyter a kernel that runs this interpreter, so that the user's "python3" kernel cannot stand in for it."""
    specification = {
        "argv": [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}", "--log-level=CRITICAL"],
        "display_name": _KERNEL,
        "language": "python",
    }
    kernel_folder = Path(folder, "kernels", _KERNEL)
    kernel_folder.mkdir(parents=True)
    (kernel_folder / "kernel.json").write_text(json.dumps(specification))
    os.environ["JUPYTER_PATH"] = folder


def execute(notebook: Path, parameters: dict[str, Any]) -> Any:
    """Return the executed notebook. A failing cell raises ValueError with that cell's source and error."""
    import nbformat
    import papermill

    logging.getLogger("papermill").setLevel(logging.CRITICAL)
    os.environ.pop("MPLBACKEND", None)  # the kernel then uses its inline backend, which puts figures in the outputs
    source = nbformat.read(notebook, as_version=4)
    progress_bar = {"desc": notebook.stem, "leave": False} if sys.stderr.isatty() else False
    with tempfile.TemporaryDirectory() as scratch:
        _register_kernel(scratch)
        try:
            executed = papermill.execute_notebook(
                source, output_path=None, parameters=parameters, kernel_name=_KERNEL, progress_bar=progress_bar
            )
        except papermill.PapermillExecutionError as failure:
            cell = "\n".join(f"    {line}" for line in failure.source.splitlines())
            message = f"{notebook.name} failed in this cell:\n{cell}\n{failure.ename}: {failure.evalue}"
            raise ValueError(message) from None
    if any(cell.metadata.papermill.status != "completed" for cell in executed.cells):
        raise KeyboardInterrupt  # papermill swallows an interrupt, and returns the half-run notebook
    return executed
