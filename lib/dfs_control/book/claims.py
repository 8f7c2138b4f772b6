"""Whether a notebook should check the claims of its text."""

from typing import Any

from dfs_control.files.text import short_digest


def _fingerprint(values: dict[str, Any]) -> str:
    as_lists = {name: value if isinstance(value, list) else [value] for name, value in sorted(values.items())}
    as_floats = {name: [each if isinstance(each, str) else float(each) for each in as_lists[name]] for name in as_lists}
    return short_digest(repr(as_floats).encode())[:6]


def at_defaults(namespace: dict[str, Any], fingerprint: str) -> bool:
    """Whether a notebook's parameters are those that its text describes. If they are not, it says so.

    Parameters
    ----------
    namespace : dict
        The notebook's ``globals()``. Its parameters are the numbers, texts and lists that it holds at the first call.
    fingerprint : str
        That of the default parameters.

    Returns
    -------
    bool
        False also if the notebook's own ``check_claims`` is.

    Examples
    --------
    >>> at_defaults({"rms_hz": 10.0}, "3a1f00")
    The text describes other parameters, so its claims are not checked. These have the fingerprint 25eb8c.
    False
    """
    plain = [name for name, value in namespace.items() if isinstance(value, int | float | str | list)]
    names = [name for name in plain if name[0] != "_" and name not in ("In", "check_claims", "output_dir")]
    try:
        found = _fingerprint({name: namespace[name] for name in namespace.setdefault("_parameters", names)})
    except (TypeError, KeyError):  # a parameter has become something else, such as an array
        found = "of none"
    if found != fingerprint:
        print(
            f"The text describes other parameters, so its claims are not checked. These have the fingerprint {found}."
        )
    return found == fingerprint and bool(namespace.get("check_claims", True))
