"""Telling the files of other programs from ours, so that the error can say what to do."""

from __future__ import annotations

import re

_HEAD = 2**16  # characters
_OURS = r'^[ \t]*(?:\[[ \t]*shifts_|##[ \t]*(?:JCAMP|XYPOINTS))|"dfs-control sequence"'
_SIGNS = {
    "a SIMPSON file": r"^[ \t]*(?:spinsys|par)\s*\{|^[ \t]*proc\s+(?:pulseq|main)\b|\ASIMP\s*\nNP=",
    "a Spinach script": r"^[ \t]*(?:sys\.(?:isotopes|magnet)|inter\.(?:zeeman|coupling)\.\w+)\s*[={(]",
    "a pulse-finder file": r"^#\s*Nuclear types|^refFreq\s|^[ \t]*params\.(?:nucleifile|plength|Uwant)\b",
    "a MATLAB script": r"^[ \t]*function\b.*\w\s*[=(]|^[ \t]*[\w.]+\s*=\s*[\[{][^\n]*[\]}];",
}


def other_program(text: str) -> str | None:
    """The kind of file, going by its beginning. Our own files may quote such lines, so they are never taken for one."""
    head = text[:_HEAD]
    if re.search(_OURS, head, re.MULTILINE | re.IGNORECASE):
        return None
    return next((kind for kind, signs in _SIGNS.items() if re.search(signs, head, re.MULTILINE)), None)
