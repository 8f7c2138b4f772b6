"""The unit of time that a heading or a cell names."""

from __future__ import annotations

import re

_SECONDS = {
    r"s|secs?|seconds?": 1.0,
    r"ms|msecs?|milliseconds?": 1e-3,
    r"[uµμ]s|[uµμ]secs?|microseconds?": 1e-6,
    r"ns|nsecs?|nanoseconds?": 1e-9,
    r"mins?|minutes?": 60.0,
}
_WIDE_BRACKETS = str.maketrans("（）［］", "()[]")


def seconds_in(unit: str) -> float | None:
    """
    >>> seconds_in("µs"), seconds_in("Hz")
    (1e-06, None)
    """
    return next((size for words, size in _SECONDS.items() if re.fullmatch(words, unit, re.IGNORECASE)), None)


def split_heading(heading: str) -> tuple[str, str]:
    """The name and the unit, which may be empty.

    >>> [split_heading(text) for text in ("T2 (ms)", "total time / us", "t_ms", "T2")]
    [('T2', 'ms'), ('total time', 'us'), ('t', 'ms'), ('T2', '')]
    """
    heading = heading.translate(_WIDE_BRACKETS)
    if marked := re.fullmatch(r"(.+?) ?(?:[(\[]([^)\]]*)[)\]]|(?:/|,| in )(.+))", heading):
        return marked[1], (marked[2] or marked[3] or "").strip().removeprefix("in ")
    last = re.fullmatch(r"(.+)[ _](\w+)", heading)
    return (last[1], last[2]) if last and seconds_in(last[2]) else (heading, "")
