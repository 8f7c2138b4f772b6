"""`make notebooks`: run notebooks and store their outputs in them, without timings or widget state."""

import sys
from pathlib import Path

import nbformat

from dfs_control.data.text import write_atomically
from dfs_control.lab.study.command import command
from tools.execute import execute, find


def refresh(notebook: Path) -> None:
    stored, done = nbformat.read(notebook, as_version=4), execute(notebook, {})
    for cell, ran in zip(stored.cells, done.cells, strict=True):
        if cell.cell_type == "code":
            cell.execution_count, cell.outputs = ran.execution_count, []
            for output in ran.outputs:
                output.get("data", {}).pop("application/vnd.jupyter.widget-view+json", None)
                if output.output_type == "stream" and cell.outputs and cell.outputs[-1].get("name") == output.name:
                    cell.outputs[-1].text += output.text
                else:
                    cell.outputs.append(output)
    write_atomically(notebook, nbformat.writes(stored) + "\n")
    print(f"{notebook.stem}: outputs stored", flush=True)


if __name__ == "__main__":
    with command():
        refresh(find(sys.argv[1]))
