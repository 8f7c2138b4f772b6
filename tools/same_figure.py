"""Whether a figure that was made afresh is the figure that is already there.

Another processor gives other last digits, so the files' bytes cannot tell. Two figures are the same if

- their data agree, as `make check-figures` demands;
- their JSON files record the same parameters, axes, text and styles;
- and their pictures match to within a pixel. This sees all else, such as limits or a curve that is not in the data.
"""

import io
import json
from typing import Any

import numpy as np

from dfs_control.files.text import short_digest
from tools.compare import compare_tables

_NEIGHBOURHOOD = (3, 3, 1)  # rows, columns, colours: a tiny change in the data can move a marker by one whole pixel
_SHADE = 0.1  # of the range of a colour: it can also change the grey of an antialiased edge a little
_MAY_DIFFER = ("versions", "pdf_digest")  # these entries of the JSON file change with the machine


def _description(content: bytes) -> dict[str, Any]:
    return {key: value for key, value in json.loads(content).items() if key not in _MAY_DIFFER}


def _pictures_match(old_png: bytes, new_png: bytes) -> bool:
    """Whether no pixel of either picture is lighter or darker than all the pixels around that place in the other."""
    # These are slow to load, and are not needed while the figures are up to date or come out byte for byte the same.
    import matplotlib.image
    from scipy.ndimage import maximum_filter

    old = matplotlib.image.imread(io.BytesIO(old_png))
    new = matplotlib.image.imread(io.BytesIO(new_png))
    if old.shape != new.shape:
        return False
    pairs = [(old, new), (new, old), (-old, -new), (-new, -old)]
    return all(np.all(one <= maximum_filter(other, _NEIGHBOURHOOD) + _SHADE) for one, other in pairs)


def same_figure(old: dict[str, bytes], new: dict[str, bytes]) -> bool:
    """Whether two sets of one figure's files, each given as the contents by suffix, show the same."""
    if old == new:
        return True
    try:
        compare_tables("figure", old[".csv"].decode(), new[".csv"].decode())
        return (
            _description(old[".json"]) == _description(new[".json"])
            and json.loads(old[".json"])["pdf_digest"] == short_digest(old[".pdf"])  # the old PDF is intact
            and _pictures_match(old[".png"], new[".png"])
        )
    except (KeyError, ValueError, OSError, SyntaxError):  # the data differ, or an old file is missing or damaged
        return False
