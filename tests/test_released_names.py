"""Programs, notebooks and pickles made with an earlier release keep working.

released/names-*.json lists what each release documented, and every import and attribute that its notebooks use, with
the parameters of each function: `*` marks one that is keyword-only, and `=` one that has a default.
"""

import dataclasses
import importlib
import inspect
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import dfs_control as dfs
from tools.execute import defaults

ROOT = Path(__file__).parent.parent
RELEASES = ["1.0", "1.1", "1.2"]
X90 = dfs.pauli_rotation("x", np.pi / 2)


def pinned(release, part):
    return json.loads((ROOT / f"tests/released/names-{release}.json").read_text("utf-8"))[part]


def resolve(path):
    module, attributes = path.split(":")
    value = importlib.import_module(module)
    for name in attributes.split("."):
        is_field = dataclasses.is_dataclass(value) and name in {field.name for field in dataclasses.fields(value)}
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


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_and_parameter(release):
    for path, parameters in pinned(release, "names").items():
        value = resolve(path)
        if parameters is not None:
            assert_old_calls_fit(value, parameters)


@pytest.mark.parametrize("release", RELEASES)
def test_every_notebook_parameter(release):
    for name, parameters in pinned(release, "notebook parameters").items():
        assert set(parameters) <= set(defaults(ROOT / "notebooks" / name)), name


def unpickled(release):
    return pickle.loads((ROOT / f"tests/released/values-{release}.pickle").read_bytes())


@pytest.mark.parametrize("release", RELEASES)
def test_pickled_values(release):
    old = unpickled(release)
    assert old["system"] == dfs.SpinSystem([300, -300], {(0, 1): 50}) and old["system"].labels == ("A", "B")
    assert (old["noise"], old["code"]) == (dfs.OUNoise(30, 1e-3), dfs.pair_code(1))
    again = dfs.average_channel(old["system"], old["sequence"], old["noise"], old["code"])
    for channel in (old["channel"], again):
        results = channel.fidelity(), channel.fidelity(X90), channel.leakage()
        assert results == pytest.approx((0.98804174, 0.04146673, 0.46618002), abs=1e-6)
    assert old["sampled"].fidelity_error(X90) == pytest.approx(2.204861e-5)
    assert isinstance(old["design"], dfs.Design) and (len(old["design"].sequence), old["design"].report.method) == (
        16,
        "exact",
    )
    assert tuple(old["export"]) == (1e-5, 1e3, 1, 0) and "1000 Hz" in str(old["export"])
    assert isinstance(old["warning"], dfs.AccuracyWarning)


def test_pickled_spectra_and_tolerances():
    old = unpickled("1.2")
    assert old["spectrum"].frequencies_hz == pytest.approx([300]) and "data:image/png" in old["spectrum"]._repr_html_()
    assert old["tolerances"]["power"] == pytest.approx(0.04, abs=1e-3)
    assert old["spectrum fit"].on(control="J")[0].tau_c == old["spectrum fit"].noise[0].tau_c


@pytest.mark.parametrize("release", RELEASES[1:])
def test_pickled_values_of_the_laboratory(release):
    old = unpickled(release)
    assert old["spectrometer"] == dfs.load_spectrometer("reference")
    assert old["molecule"] == dfs.SpinSystem([1, 2], {(0, 1): 3}, nuclei=["C", "H"], t1=[1, 2])
    assert old["budget"].total == pytest.approx(0.95853327) and "pulse" in old["budget"].advice
    assert old["fit"].signal(*old["decays"][:2]) == pytest.approx(old["decays"].signals, abs=1e-4)
    assert "rms 30 Hz" in repr(old["fit"]) and "data:image/png" in old["fit"]._repr_html_()
