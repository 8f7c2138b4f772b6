"""Writing a notebook's figure with the numbers plotted in it. Part of the notebooks, not of the public interface."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Iterator
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.container import ErrorbarContainer
from matplotlib.figure import Figure

from dfs_control.data.text import as_path, write_atomically


def _series(ax: Axes) -> Iterator[tuple[str, list[Any]]]:
    """Each curve, set of points or map that has a label or a gid, as columns x, y, y_error, z."""
    for curve in ax.get_lines():
        if not (name := curve.get_gid() or str(curve.get_label())).startswith("_"):
            yield name, [*np.transpose(curve.get_xydata())]
    for bars in ax.containers:
        if isinstance(bars, ErrorbarContainer):
            halves = [(segment[1][1] - segment[0][1]) / 2 for segment in np.array(bars.lines[2][0].get_segments())]
            yield str(bars.get_label()), [*np.transpose(bars.lines[0].get_xydata()), halves]
    for mesh in ax.collections:
        if isinstance(mesh, QuadMesh) and mesh.get_gid():
            where, values = np.asarray(mesh.get_coordinates()), np.asarray(mesh.get_array())
            if where.shape[:2] != values.shape:
                where = (where[1:, 1:] + where[:-1, :-1]) / 2
            yield str(mesh.get_gid()), [*where.reshape(-1, 2).T, [None] * values.size, values.ravel()]


def publish(figure: Figure, name: str, output_dir: str) -> None:
    """Show the figure. If there is an `output_dir`, also write it there as PNG, PDF and CSV, with its axes as JSON."""
    if output_dir:
        folder, table, axes = as_path(output_dir), io.StringIO(), {}
        folder.mkdir(parents=True, exist_ok=True)
        writer = csv.writer(table, lineterminator="\n")
        writer.writerow(["panel", "series", "x", "y", "y_error", "z"])
        for panel, ax in zip("abcdefghijklmnopqrstuvwxyz", figure.axes, strict=False):
            for series, columns in _series(ax):
                axes[panel] = {"title": ax.get_title("left"), "x": ax.get_xlabel(), "y": ax.get_ylabel()}
                for row in zip(*columns, strict=True):
                    cells = ["" if value is None else f"{value:.8g}" for value in row]
                    writer.writerow([panel, series, *cells, *[""] * (4 - len(cells))])
        for suffix, metadata in (("png", {"Software": None}), ("pdf", {"CreationDate": None})):
            image = io.BytesIO()
            figure.savefig(image, format=suffix, dpi=200, metadata=metadata)
            write_atomically(folder / f"{name}.{suffix}", image.getvalue())
        write_atomically(folder / f"{name}.csv", table.getvalue())
        write_atomically(folder / f"{name}.json", json.dumps({"panels": axes}))
    plt.show()
