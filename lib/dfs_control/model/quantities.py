"""Numbers with their units, as messages and reports write them."""

_SI_PREFIXES = (("G", 1e9), ("M", 1e6), ("k", 1e3), ("", 1.0), ("m", 1e-3), ("µ", 1e-6), ("n", 1e-9))  # largest first
_ROUNDS_TO_ONE = 0.99995  # the smallest number that four significant digits show as 1


def si_prefix(value: float) -> tuple[str, float]:
    """The SI prefix that suits a number, and its factor."""
    return next(((prefix, scale) for prefix, scale in _SI_PREFIXES if abs(value) >= _ROUNDS_TO_ONE * scale), ("", 1.0))


def rounded(value: float, digits: int) -> float:
    """The number to so many significant digits."""
    return float(f"{value:.{digits}g}")


def quantity(value: float, unit: str, digits: int | None = None) -> str:
    """A number with the SI prefix that suits it. It has four significant digits, unless fewer `digits` are given.

    >>> quantity(2.5e-5, "s"), quantity(20e3, "Hz")
    ('25 µs', '20 kHz')
    >>> quantity(0.1137, "s", digits=2)
    '110 ms'
    """
    if digits:
        value = rounded(value, digits)
    prefix, scale = si_prefix(value)
    return f"{value / scale:.4g} {prefix}{unit}"
