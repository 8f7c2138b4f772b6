"""Writing a notebook's figure with the numbers plotted in it. Part of the notebooks, not of the public interface."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Iterator
from string import ascii_lowercase
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.container import ErrorbarContainer
from matplotlib.figure import Figure
from matplotlib.text import Text

from dfs_control.files.text import as_path, short_digest, write_all

_COLUMNS = ["x", "y", "y_error", "z"]  # of numbers in the table; a series leaves empty those that it does not have
# For each image format, the metadata to leave out so that the same figure always gives the same bytes.
_IMAGE_METADATA = {"png": {"Software": None}, "pdf": {"CreationDate": None}}
# The properties of a figure's artists that do not depend on the last digits of its data.
_STYLE = ("fontsize", "color", "alpha", "linestyle", "linewidth", "marker", "markersize", "hatch", "visible")

Series = tuple[str, list[Any]]  # a name, and the first few of _COLUMNS


def _curves(ax: Axes) -> Iterator[Series]:
    """Each curve that has a gid or a label. Matplotlib gives the others labels that start with an underscore."""
    for curve in ax.get_lines():
        name = curve.get_gid() or str(curve.get_label())
        if not name.startswith("_"):
            x, y = np.transpose(curve.get_xydata())
            yield name, [x, y]


def _points_with_error_bars(ax: Axes) -> Iterator[Series]:
    """Each set of points with error bars. The error is half the length of a bar."""
    for container in ax.containers:
        if isinstance(container, ErrorbarContainer):
            markers, _, bars = container.lines
            x, y = np.transpose(markers.get_xydata())
            segments = np.array(bars[0].get_segments())  # shape (points, 2 ends, 2 coordinates)
            y_errors = [(top[1] - bottom[1]) / 2 for bottom, top in segments]
            yield str(container.get_label()), [x, y, y_errors]


def _colour_maps(ax: Axes) -> Iterator[Series]:
    """Each colour map that has a gid, with a row for each cell."""
    for mesh in ax.collections:
        if isinstance(mesh, QuadMesh) and mesh.get_gid():
            coordinates = np.asarray(mesh.get_coordinates())
            values = np.asarray(mesh.get_array())
            if coordinates.shape[:2] != values.shape:  # these are the cells' corners, so take their centres
                coordinates = (coordinates[1:, 1:] + coordinates[:-1, :-1]) / 2
            x, y = coordinates.reshape(-1, 2).T
            no_errors = [None] * values.size
            yield str(mesh.get_gid()), [x, y, no_errors, values.ravel()]


def _cells(numbers: tuple[Any, ...]) -> list[str]:
    """One point's numbers as text, with a cell for each of _COLUMNS."""
    cells = ["" if number is None else f"{number:.8g}" for number in numbers]
    return cells + [""] * (len(_COLUMNS) - len(cells))


def _plotted_data(figure: Figure) -> tuple[str, dict[str, dict[str, str]]]:
    """The figure's numbers as CSV, and the title and axis labels of each panel that has any, by its letter."""
    table = io.StringIO()
    writer = csv.writer(table, lineterminator="\n")
    writer.writerow(["panel", "series", *_COLUMNS])
    labels = {}
    for panel, ax in zip(ascii_lowercase, figure.axes, strict=False):
        for name, columns in (*_curves(ax), *_points_with_error_bars(ax), *_colour_maps(ax)):
            labels[panel] = {"title": ax.get_title("left"), "x": ax.get_xlabel(), "y": ax.get_ylabel()}
            for numbers in zip(*columns, strict=True):
                writer.writerow([panel, name, *_cells(numbers)])
    return table.getvalue(), labels


def _style_digest(figure: Figure) -> str:
    """A hash of all the figure's text and styles. It shows a change that is too fine to tell from the pixels."""
    styles = []
    for artist in figure.findobj():
        values = [getattr(artist, f"get_{name}")() for name in _STYLE if hasattr(artist, f"get_{name}")]
        text = artist.get_text() if isinstance(artist, Text) else ""
        styles.append([type(artist).__name__, text, values])
    # Arrays count by their entries. Anything else that is not JSON, such as a marker's own path, counts by its type.
    as_json = json.dumps(
        styles, default=lambda value: value.tolist() if hasattr(value, "tolist") else type(value).__name__
    )
    return short_digest(as_json.encode())


def publish(figure: Figure, name: str, output_dir: str) -> None:
    """Show the figure. If there is an `output_dir`, also write it there as PNG, PDF and CSV, with its axes as JSON."""
    if output_dir:
        folder = as_path(output_dir)
        folder.mkdir(parents=True, exist_ok=True)
        table, labels = _plotted_data(figure)
        files = {"csv": table.encode()}
        for suffix, metadata in _IMAGE_METADATA.items():
            image = io.BytesIO()
            figure.savefig(image, format=suffix, dpi=200, metadata=metadata)
            files[suffix] = image.getvalue()
        digests = {"style_digest": _style_digest(figure), "pdf_digest": short_digest(files["pdf"])}
        files["json"] = json.dumps({"panels": labels, **digests}).encode()
        write_all({folder / f"{name}.{suffix}": content for suffix, content in files.items()})
    plt.show()
