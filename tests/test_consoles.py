"""A shape on a console: its sense of phase, and the lines that play it."""

import math
import re
import shutil
import subprocess

import numpy as np
import pytest

import dfs_control as dfs
from reference import ACID

LAB = dfs.load_spectrometer("reference")
GATE = dfs.shipped_sequence("crotonic-acid-lab/z90-1")
ABOVE_THE_CARRIER = dfs.Sequence(dfs.Pulse(1e-5, 250, 2 * np.pi * 5e3 * 1e-5 * i) for i in range(100))

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:the RF energy")


def excitation(sequence, shift_hz):
    return 2 * abs(np.prod(dfs.propagator(dfs.SpinSystem([shift_hz]), sequence)[:, 0]))


def phase_steps_in(path, vendor):
    rows = [line for line in path.read_text().splitlines() if not line.startswith("#")]
    degrees = np.loadtxt(rows, delimiter="," if vendor == "bruker" else None)[:, int(vendor == "bruker")]
    return np.diff(np.unwrap(degrees, period=360))


@pytest.mark.parametrize(
    ("vendor", "negate", "degrees_a_step"),
    [("bruker", False, -18), ("bruker", True, 18), ("varian", False, 18), ("varian", True, -18)],
)
def test_a_pulse_above_the_carrier_in_each_vendors_sense(tmp_path, vendor, negate, degrees_a_step):
    """Bruker's library gives a positive offset a falling phase, and Varian's Pbox a rising one."""
    dfs.write_shape(ABOVE_THE_CARRIER, tmp_path / "shape", vendor, negate_phases=negate)
    assert phase_steps_in(tmp_path / "shape", vendor) == pytest.approx([degrees_a_step] * 99)
    assert f"a rising phase is resonant with {'higher' if degrees_a_step > 0 else 'lower'} ppm" in (
        (tmp_path / "shape").read_text()
    )
    for asked in {False, negate}:  # the file says which sense it holds
        assert excitation(dfs.read_shape(tmp_path / "shape", 1e-3, 250, negate_phases=asked), 5e3) > 0.999


@pytest.mark.parametrize(("negate", "side"), [(False, 1), (True, -1)])
def test_other_peoples_files_are_read_in_their_vendors_sense(tmp_path, negate, side):
    falling = "".join(f"100, {-18 * i % 360}\n" for i in range(100))
    (tmp_path / "bruker").write_text(f"##JCAMP-DX= 5.00\n##ORIGIN= Bruker\n##XYPOINTS= (XY..XY)\n{falling}##END=\n")
    (tmp_path / "varian").write_text("".join(f"{18 * i % 360} 1023 1\n" for i in range(100)))
    for name in ("bruker", "varian"):
        shape = dfs.read_shape(tmp_path / name, 1e-3, 250, negate_phases=negate)
        assert excitation(shape, side * 5e3) > 0.999 and excitation(shape, -side * 5e3) < 0.05


def test_a_title_cannot_state_the_sense(tmp_path):
    title = "phase sense: a rising phase is resonant with lower ppm"
    dfs.write_shape(ABOVE_THE_CARRIER, tmp_path / "shape", "varian", title=title)
    assert excitation(dfs.read_shape(tmp_path / "shape", 1e-3, 250), 5e3) > 0.999


def test_a_field_moves_every_nucleus_the_same_way_in_ppm():
    """So collective noise leaves zero-quantum coherence between ¹H and ¹⁵N the difference of their frequencies."""
    system, wait = dfs.SpinSystem([0, 0], nuclei=["1H", "15N"]), dfs.Sequence([dfs.Delay(1e-2)])
    channel = dfs.average_channel(system, wait, dfs.OUNoise(10, np.inf), dfs.pair_code(1))
    phase = 2 * np.pi * 10 * (1 - 0.10136767) * 1e-2
    assert channel.apply([[0, 1], [0, 0]])[1, 2] == pytest.approx(np.exp(-(phase**2) / 2), abs=1e-6)


def test_the_bruker_lines(tmp_path):
    export = dfs.write_shape(GATE, tmp_path / "z90", "bruker", spectrometer=LAB)
    lines = export.pulse_program
    definitions = dict(re.findall(r'(?m)^"(\w+)=(.*)"$', lines))
    assert eval(definitions["spw40"], {"plw1": 120.0, "p1": 12.5}) == pytest.approx(120 * (15 / 20) ** 2)
    before, after = map(float, re.search(r"(\S+)u\n  \(p40:sp40 ph1\):f1\n  (\S+)u pl1:f1$", lines).groups())
    assert before == 4 and before + float(definitions["p40"][:-1]) + after == pytest.approx(1e6 * GATE.duration)
    assert "have not run on a console" in lines and "spw40" in export._repr_html_()


@pytest.mark.parametrize("pw90", [9.3e-6, 12.5e-6, 1 / 60e3])
def test_the_vnmrj_lines(tmp_path, pw90):
    export = dfs.write_shape(GATE, tmp_path / "z90.RF", "varian", spectrometer=LAB)
    values = vars(math) | {"getval": {"tpwr": 58.0, "pw90": pw90}.get}
    for name, expression in re.findall(r"(?m)^double (\w+) = (.*);$", export.pulse_program):
        values[name] = eval(expression, values)
    played_hz = 10 ** ((int(values["shape_coarse"]) - 58) / 20) * values["shape_fine"] / 4095 / (4 * pw90)
    assert played_hz == pytest.approx(15e3, rel=2e-4) and values["shape_fine"] <= 4095
    calls = re.findall(r'shaped_pulse\("z90", (\S+), zero, (\S+), (\S+)\);', export.pulse_program)
    vnmrs, inova = np.array(calls, dtype=float)
    assert vnmrs == pytest.approx([export.duration, export.delay_before, export.delay_after])
    assert inova + np.array([0, 1.7e-6, 0.5e-6]) + [0, 1e-6, 1e-6] == pytest.approx(vnmrs)  # with two power calls each
    assert export.pulse_program.endswith('#endif\nobspower(getval("tpwr"));\nobspwrf(4095.0);')


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
@pytest.mark.parametrize(
    ("console", "generator", "tpwr", "plays"),
    [("-DINOVA", "y", 58, 1), ("-DNVPSG", "n", 58, 1), ("-DINOVA", "n", 58, 0), ("-DNVPSG", "y", -15, 0)],
)
def test_the_vnmrj_block_takes_the_gates_time_or_stops(tmp_path, console, generator, tpwr, plays):
    """The stand-ins add up the time as each console does."""
    lines = dfs.write_shape(GATE, tmp_path / "z90.RF", spectrometer=LAB, system=ACID).pulse_program
    assert f"Set the carrier, tof, {-ACID.shifts_hz[0]:+.2f} Hz from the shift of C1" in lines
    (tmp_path / "sequence.c").write_text(f"""
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#define HIDDEN {int(console == "-DINOVA")}
double elapsed; int zero; char rfwg[] = "{generator}";
double getval(char *name) {{ return name[0] == 't' ? {tpwr} : 12.5e-6; }}
void obspower(double dB) {{ elapsed += HIDDEN * 0.5e-6; }}
void obspwrf(double level) {{ elapsed += HIDDEN * 0.5e-6; }}
void shaped_pulse(char *n, double w, int p, double a, double b) {{ elapsed += w + a + b + HIDDEN * 2.2e-6; }}
void text_error(char *text) {{}}
void psg_abort(int code) {{ printf("0"); exit(0); }}
int main() {{
{lines}
printf("%.12g", elapsed); }}""")
    subprocess.run(["cc", console, "sequence.c", "-lm"], cwd=tmp_path, check=True)
    played = float(subprocess.run([tmp_path / "a.out"], capture_output=True, check=True).stdout)
    assert played == pytest.approx(plays * GATE.duration, abs=1e-11)


def test_the_name_of_a_varian_shape_chooses_its_format(tmp_path):
    assert dfs.write_shape(ABOVE_THE_CARRIER, tmp_path / "x.RF").format == "varian"
    with pytest.warns(UserWarning, match="that of a Varian shape"):
        export = dfs.write_shape(ABOVE_THE_CARRIER, tmp_path / "x.RF", "bruker")
    assert export.pulse_program.endswith("4u pl1:f1\n; That is 4 us more than the gate: take it out of the next delay.")


def test_hidden_delays_that_do_not_fit_are_named_and_a_file_name_stays_text(tmp_path):
    lines = dfs.write_shape(ABOVE_THE_CARRIER, tmp_path / 'a"); abort(*\n.RF', "varian").pulse_program
    assert "2.7 us too long before" in lines and "1.5 us too long after" in lines
    assert lines.count('shaped_pulse("a____abort___", 1000e-6, zero, 0e-6, 0e-6);') == 2


def test_a_shape_that_overflows_an_inova_warns(tmp_path):
    comb = dfs.Sequence([dfs.Pulse(2e-7, 100), dfs.Delay(2e-7)]) * 35_000
    with pytest.warns(UserWarning, match="70,000 rows, but an Inova has 65,520 words"):
        dfs.write_shape(comb, tmp_path / "long.RF", "varian")


def test_the_loss_says_that_it_leaves_out_the_resolution(tmp_path):
    cz = dfs.shipped_sequence("crotonic-acid/cz")
    export = dfs.write_shape(cz, tmp_path / "cz.RF", "varian", system=ACID)
    degrees, levels, counts = np.loadtxt(tmp_path / "cz.RF").T
    on_inova = dfs.Sequence(
        dfs.Pulse(n * export.duration / export.points, export.peak_hz * int(a) / 1023, np.radians(round(4 * p) / 4))
        for p, a, n in zip(degrees, levels, counts, strict=True)
    )
    lost = 1 - dfs.gate_fidelity(ACID, on_inova, dfs.propagator(ACID, cz))
    assert export.loss_at_inova_resolution == pytest.approx(lost, rel=0.01)
    assert "Its loss of 0 leaves out the console's resolution; at an Inova's it is 0.003" in str(export)
