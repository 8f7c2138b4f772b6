"""`make study`: run the study notebook on a user's molecule, and replace an earlier study only if all of it worked."""

import os
import tempfile
from html import escape
from itertools import count
from pathlib import Path
from typing import Any

from ..files.sequence_json import load_design
from ..files.text import as_path, write_atomically
from ..study import plan_study
from .command import command
from .execute import convert, defaults, execute, find

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 50rem; margin: 2rem auto; padding: 0 1rem; color: #111 }
img, svg { max-width: 100% } pre { white-space: pre-wrap } table { border-collapse: collapse; margin: 0.5rem 0 }
th, td { padding: 0.15rem 0.7rem; border-bottom: 1px solid #ddd; text-align: left }
.anchor-link, .prompt { display: none }
"""


def report(notebook: Any, title: str) -> str:
    """The notebook's text and results as one page that loads nothing from elsewhere."""
    from nbconvert import HTMLExporter

    exporter = HTMLExporter(
        template_name="basic", exclude_input=True, exclude_output_prompt=True, exclude_input_prompt=True
    )
    notebook.cells = [cell for cell in notebook.cells if "notebook-only" not in cell.metadata.get("tags", [])]
    body, _ = exporter.from_notebook_node(notebook)
    head = f'<meta charset="utf-8"><title>{escape(title)}</title><style>{_STYLE}</style>'
    return f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'


def _deliver(made: Path, folder: Path) -> None:
    """Everything is written beside its place before anything is replaced, so a full disk spoils no earlier study."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".new-") as staging:
        for path in made.iterdir():
            write_atomically(Path(staging, path.name), path.read_bytes())
        for path in made.iterdir():
            Path(staging, path.name).replace(folder / path.name)


def _rescue(made: Path, folder: Path) -> Path | None:
    """Keep a finished design where it replaces nothing, and return that place; None if there is no design."""
    try:
        load_design(made / "gate.json")
    except ValueError:
        return None
    names = [path.name for path in made.iterdir()] + ["report.html"]
    places = (folder / f"unfinished-{n}" if n else folder for n in count())
    free = next(place for place in places if not any((place / name).exists() for name in names))
    try:
        _deliver(made, free)
    except OSError:
        _deliver(made, free := Path(tempfile.mkdtemp(prefix="dfs-control-")))
    return free


def main() -> None:
    notebook = find("12")
    parameters = defaults(notebook)
    if not os.environ.get("MOLECULE"):
        raise ValueError("name a molecule: make study MOLECULE=path/to/file.toml, or MOLECULE=crotonic-acid")
    given = {
        name: convert(name.upper(), text, value)
        for name, value in parameters.items()
        if (text := os.environ.get(name.upper()))
    }
    parameters |= given
    del parameters["output_dir"]
    study = plan_study(**parameters)  # bad input ends here, at once
    folder = as_path(os.environ.get("OUT") or Path("studies", f"{Path(parameters['molecule']).stem}-{study.gate_name}"))
    if any(path.exists() and not path.is_dir() for path in (folder, *folder.parents)):
        raise ValueError(f"OUT must be a folder, but a file is in the way of {folder}")
    print(f"Studying {parameters['molecule']}; the design takes up to {study.time_budget:g} s", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        try:
            done = execute(notebook, parameters | {"output_dir": scratch})
            write_atomically(Path(scratch, "report.html"), report(done, f"Study of {study.system.name}"))
            _deliver(Path(scratch), folder)
        except BaseException:
            if kept := _rescue(Path(scratch), folder):
                print(f"The study did not finish, but its designed gate is kept in {kept}", flush=True)
            raise
    print(f"Open {folder / 'report.html'}")


if __name__ == "__main__":
    with command():
        main()
