"""A program that follows the manual of an earlier release keeps working.

released/names.json lists what the manual has shown, with the parameters of each function: `*` marks one that is
keyword-only, and `=` one that has a default.
"""

import inspect
import json
import pkgutil
import re
from pathlib import Path

import dfs_control as dfs
from tools.execute import defaults

ROOT = Path(__file__).parent.parent
RELEASED = json.loads((ROOT / "tests/released/names.json").read_text("utf-8"))
# The classes that only come back as results have no public path, so they are found through the reference.
RESULTS = dict(re.findall(r"autoclass:: (\S+\.(\w+))", (ROOT / "docs/reference.rst").read_text("utf-8")))


def resolve(path):
    first, *attributes = path.split(".")
    results = {name: where for where, name in RESULTS.items()}
    value = getattr(dfs, first) if first in dfs.__all__ else pkgutil.resolve_name(results[first])
    for name in attributes:
        is_field = any(name in inspect.get_annotations(kind) for kind in getattr(value, "__mro__", ()))
        value = None if is_field else getattr(value, name)
    return value


def assert_old_calls_fit(function, parameters):
    signature = inspect.signature(function)
    named = [parameter for parameter in parameters if not parameter.startswith("**")]
    if any(parameter.kind == parameter.VAR_POSITIONAL for parameter in signature.parameters.values()):
        assert list(signature.parameters)[: len(named)] == [parameter.strip("*=") for parameter in named]
        return
    positional = [parameter.strip("=") for parameter in named if not parameter.startswith("*")]
    assert list(signature.parameters)[: len(positional)] == positional
    signature.bind(*positional, **{parameter.strip("*="): None for parameter in named if parameter.startswith("*")})
    signature.bind(**{parameter.strip("*"): None for parameter in named if not parameter.endswith("=")})


def test_every_name_and_parameter():
    for path, parameters in RELEASED["names"].items():
        value = resolve(path)
        if parameters is not None:
            assert_old_calls_fit(value, parameters)


def test_every_notebook_parameter():
    for name, parameters in RELEASED["notebook parameters"].items():
        assert set(parameters) <= set(defaults(ROOT / "notebooks" / name)), name
