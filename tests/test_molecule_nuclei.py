"""Several nuclei, or one that is not a spin ½, never pass as one nucleus without a word."""

import json

import pytest

import dfs_control as dfs

pytestmark = pytest.mark.filterwarnings("error")

PAIR = ",A,B\nA,1200,\nB,54,-800\n"
LARMOR = ",1H,13C,19F\n1H,400 MHz,,\n13C,160.7,100 MHz,\n19F,47.6,-194.4,376 MHz\n"
PPM = "[shifts_ppm]\n13C1 = 176.5\n13C2 = 51.2\n1H = 3.7\n"


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "m").write_text(text, "utf-8")
        return dfs.load_molecule(tmp_path / "m")

    return load


def table(labels):
    rows = [",".join([label, *["7"] * k, str(100 * k)]) for k, label in enumerate(labels.split())]
    return "\n".join(["," + ",".join(labels.split()), *rows])


def toml(labels):
    return "[shifts_hz]\n" + "".join(f"{json.dumps(label)} = {100 * k}\n" for k, label in enumerate(labels.split()))


@pytest.mark.parametrize("form", [table, toml])
@pytest.mark.parametrize("label", ["2H", "²H", "$^2$H", "D", "D1", "Dα", "14N", "14Na", "11B", "17O", "23Na", "12C"])
def test_a_spin_other_than_a_half_is_refused(load, form, label):
    with pytest.raises(ValueError, match="stands for .*not a spin ½"):
        load(form(f"C1 C2 {label}"))


@pytest.mark.parametrize("form", [table, toml])
@pytest.mark.parametrize(
    "labels",
    [
        "Ha Hb COOH CH2",
        "C1 C2 CH3",
        "Ha NH",
        "C1 OH",
        "C1 C2 Me",
        "H C M",
        "C1 C2 H X",
        "Hax Heq C1",
        "carbon proton",
        "C1 77Se",
        "P1 P2 Pt",
        "C1 C2 Cl",
        "H1 B1",
        "D1 D2",
        "1H 2H 3H 4H",
    ],
)
def test_labels_in_doubt_ask_for_the_nuclei(load, form, labels):
    with pytest.raises(ValueError, match="to say what they are, .*nucle"):
        load(form(labels))


@pytest.mark.parametrize("form", [table, toml])
@pytest.mark.parametrize(
    "labels", ["A B C D E F G H", "A A' B B'", "A M X", "I S", "Q1 Q2", "1a 2b", "Hax Heq OH", "129Xe1 129Xe2"]
)
def test_labels_that_suggest_one_nucleus_at_most_are_quiet(load, form, labels):
    assert load(form(labels)).nuclei is None


@pytest.mark.parametrize("form", [table, toml])
@pytest.mark.parametrize(
    "labels",
    [
        "$^1$H $^{13}$C$_1$ $^{13}$C_2",
        r"${}^{1}\mathrm{H}$ $^{13}\text{C}_\alpha$ \textsuperscript{13}C$^\prime$",
        "¹H ¹³C₁ ¹³C₂",
        "<sup>1</sup>H <sup>13</sup>C<sub>1</sub> 13C2",
    ],
)
def test_typeset_labels(load, form, labels):
    assert load(form(labels)).nuclei == ("1H", "13C", "13C")


@pytest.mark.parametrize("version", [1, 2])
def test_a_file_that_a_release_saved_opens_whatever_its_labels(load, version):
    with pytest.warns(UserWarning, match="'2H' suggests 2H, which is not a spin ½"):
        assert load(f"format_version = {version}\ncarrier_hz = 0.0\n" + toml("C1 2H")) == dfs.SpinSystem([0, 100])


def test_typeset_labels_that_a_release_saved_as_alike_are_not_told_apart_in_silence(load):
    with pytest.warns(UserWarning, match="typeset labels are read as several nuclei"):
        assert load("format_version = 2\ncarrier_hz = 0.0\n" + toml("$^1$H $^{13}$C")).nuclei == ("1H", "13C")


@pytest.mark.parametrize("labels", ["C1 2H", "C1 D", "Ha CH3", "$^1$H $^{13}$C"])
def test_any_labels_are_saved_and_load_back_quietly(tmp_path, labels):
    system = dfs.SpinSystem([5, 9], labels=labels.split())
    dfs.save_molecule(system, tmp_path / "m.toml")
    assert repr(dfs.load_molecule(tmp_path / "m.toml")) == repr(system)


@pytest.mark.parametrize(
    "text",
    [
        PAIR + "nucleus,C,H\n",
        PAIR + "nucleus,$^{13}$C,¹H\n",
        PAIR + "spin,nucleus\nA,13C\nB,1H\n",
        PAIR + "nucleus\nA,13C\nB,1H\n",
        "A B nucleus\nA 1200 54 13C\nB 54 -800 1H\n",
        table("C1 2H") + "\nnucleus,13C,1H\n",
    ],
)
def test_stated_nuclei(load, text):
    assert load(text).nuclei == ("13C", "1H")


@pytest.mark.parametrize(
    ("text", "remark"),
    [
        (",A,B,type\nA,1200,,13C\nB,54,-800,1H\n", "names 13C, 1H; to say"),
        ("# C1 H2\n1200,54\n54,-800\n", "names 13C, 1H; to say"),
        (",A,B\nA,500134028,\nB,215,125767534\n", "374.4 MHz apart"),
    ],
)
def test_other_signs_of_several_nuclei(load, text, remark):
    with pytest.raises(ValueError, match=remark):
        load(text)


def test_larmor_frequencies_put_each_nucleus_on_its_carrier(load):
    couplings = {(0, 1): 160.7, (0, 2): 47.6, (1, 2): -194.4}
    assert load(LARMOR) == dfs.SpinSystem([0, 0, 0], couplings, nuclei=["1H", "13C", "19F"])
    assert load(",1H,13C1,13C2\n1H,500 MHz\n13C1,201,900\n13C2,8,103,100\n").shifts_hz == (0, 400, -400)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (PAIR + "nucleus,13C,1H\nisotope,1H,1H\n", "line 5, column 2: A is 1H here but 13C elsewhere"),
        (",A,B,nucleus\nA,1200,,13C\nB,54,-800,\n", "the nucleus of B is missing"),
        (LARMOR.replace("100 MHz", "400 MHz"), "line 3, column 3: .*cannot be in the same field"),
        (LARMOR.replace("19F", "1H2"), "line 2, column 2: .*alone of its nucleus"),
        (LARMOR.replace("160.7", "160.7 MHz"), "line 3: this gives the unit MHz"),
        ("spectrometer_mhz = {1H = 500.13, 13C = 500.13}\n" + PPM, "same field.*13C would be 125.76 MHz"),
        ("spectrometer_mhz = {1H = 500, 13C = 125, C = 126}\n" + PPM, "13C is repeated"),
    ],
)
def test_nuclei_in_doubt_are_refused(load, text, cause):
    with pytest.raises(ValueError, match=cause):
        load(text)
