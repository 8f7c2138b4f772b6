import subprocess
import sys

import numpy as np
import pytest

import dfs_control as dfs

WANTED = dfs.SpinSystem([1500.5, -1500.5, 20.125], {(0, 1): 50.5, (1, 2): -7.0})
CSV = ",C1,C2,C3\nC1,1500.5,,\nC2,50.5,-1500.5,\nC3,,-7,20.125\n"
TOML = """name = "mine"
[shifts_hz]
C1 = 1500.5
C2 = -1500.5
C3 = 20.125
[couplings_hz]
C1-C2 = 50.5
C3-C2 = -7
"""


def load(tmp_path, text, suffix=".csv", encoding="utf-8", **options):
    path = tmp_path / f"my molecule{suffix}"
    path.write_bytes(text.encode(encoding))
    return dfs.load_molecule(path, **options)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize(("text", "suffix"), [(CSV, ".csv"), (TOML, ".toml"), (TOML, ".txt")])
def test_encodings(tmp_path, text, suffix, encoding, newline):
    system = load(tmp_path, ("# mesuré à 25 °C\n" + text.replace("-7", "–7")).replace("\n", newline), suffix, encoding)
    assert system == WANTED and system.labels == ("C1", "C2", "C3")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("named", [None, "utf-8-sig"])
@pytest.mark.parametrize("labels", [("Cα", "Cβ"), ("¹³C₁", "¹³C₂"), ("$^{13}$C$_1$", "$^{13}$C$_2$"), ("碳一", "碳二")])
def test_utf_8_that_is_unlike_prose_is_not_taken_for_another_encoding(tmp_path, labels, named):
    (tmp_path / "m.csv").write_text(",{0},{1}\n{0},−54\n{1},54,−54\n".format(*labels), "utf-8")
    assert dfs.load_molecule(tmp_path / "m.csv", encoding=named).labels == labels


def test_a_shipped_molecule_loads_without_the_slow_imports():
    program = "import sys, dfs_control; dfs_control.load_molecule('alanine'); print(*sys.modules)"
    assert not {"pydantic", "jinja2"} & set(subprocess.check_output([sys.executable, "-c", program], text=True).split())


@pytest.mark.parametrize(
    "text",
    [
        CSV.replace(",", ";").replace(".", ","),
        CSV.replace(",", ";"),
        CSV.replace(",", "\t"),
        CSV.replace(",", "\t").replace(".", ","),
        "sep=;\n" + CSV.replace(",", ";").replace(".", ",").replace("1500", "1.500"),
        CSV.replace("1500.5,,", '"1,500.5",,').replace("-1500", "-1\u202f500"),
        "Table 1, 700 MHz\n\n" + CSV + "\nMeasured in acetone\n",
        ",,,\n" + CSV.replace("\n", ",,\n,,,\n"),
        "".join(f",{line}\n" for line in CSV.splitlines()),
        CSV.replace(",", " , ").replace("\nC2", "\n c2"),
        CSV.replace("-", "\u2212"),
        CSV.replace("50.5,", "50.5 Hz,"),
        CSV[1:],
        "spin" + CSV,
        ",C1,C2,C3\nC1,1500.5,50.5,-\nC2,,-1500.5,-7\nC3,,,20.125\n",
        ",C1,C2,C3\nC1,1500.5,50.5,0\nC2,50.5,-1500.5,-7\nC3,0,-7,20.125\n",
        ",C1,C2,C3\nC1,1500.5,0,0\nC2,50.5,-1500.5,0\nC3,0,-7,20.125\n",
        ",C1,C2,C3\nC3,,-7,1020.125\nC1,2500.5\nC2,50.5,-500.5\n",
        CSV.replace("C", ""),
    ],
)
def test_tables_as_people_save_them(tmp_path, text):
    assert load(tmp_path, text) == WANTED


@pytest.mark.parametrize(
    "text",
    [
        TOML.replace("-", "\u2212"),
        TOML.replace("C1-C2", "c1 - c2").replace("[shifts_hz]", "[ Shifts_Hz ]").replace("name", "Name"),
        TOML.replace(" = ", "\u00a0=\u00a0"),
        TOML + '"C2 – C1" = 50.5\n',
        "spectrometer_mhz = 1\n" + TOML.replace("shifts_hz", "shifts_ppm"),
    ],
)
def test_toml_as_people_type_it(tmp_path, text):
    assert load(tmp_path, text, ".toml") == WANTED


def test_ppm_and_the_carrier(tmp_path):
    text = "spectrometer_mhz = 100\n[shifts_ppm]\nA = 10\nB = 30\n"
    assert load(tmp_path, text, ".toml").shifts_hz == (-1000, 1000)
    assert load(tmp_path, "carrier_hz = 0\n" + text, ".toml").shifts_hz == (1000, 3000)


@pytest.mark.parametrize(
    ("text", "suffix", "cause"),
    [
        (
            CSV.replace("1500.5,,", "1500.5,51,"),
            ".csv",
            "line 3, column 2: the triangles disagree: C1-C2.*line 2, column 3",
        ),
        (CSV.replace("\nC3", "\nC4"), ".csv", "line 4: unknown label 'C4'"),
        (CSV.replace("\nC3", "\nc2"), ".csv", "line 4: the label 'c2' is repeated"),
        (CSV.replace("C2,C3", "C2,C2"), ".csv", "line 1, column 4.*repeated"),
        (CSV.replace("C3,,-7,20.125\n", ""), ".csv", "no row for 'C3'"),
        (CSV.replace("20.125", ""), ".csv", "line 4: the shift of C3"),
        (CSV.replace("-7", "seven"), ".csv", "line 4, column 3: 'seven' is not a number"),
        (CSV.replace("-7", "inf"), ".csv", "not a number"),
        (CSV.replace("20.125", "nan"), ".csv", "line 4: the shift of C3"),
        (CSV.replace("20.125", "20,125"), ".csv", "line 4, column 5.*decimal comma"),
        (CSV.replace("20.125", '"20,125"'), ".csv", "ambiguous"),
        (";A;B\nA;1.500;\nB;50;-300\n", ".csv", "line 2, column 2.*ambiguous"),
        (CSV.replace(",", ";").replace("50.5", "50,5"), ".csv", "another decimal mark"),
        ("shifts in ppm\n" + CSV, ".csv", "line 1.*ppm"),
        (CSV.replace(",", " "), ".csv", "line 2: the rows have 1, 2, 2 numbers.*write 0 or -"),
        (CSV.replace("C1,1500.5", "C1,n/a"), ".csv", "line 2, column 2: 'n/a'"),
        (" \n", ".csv", "empty"),
        ("PK\x03\x04", ".xlsx", "spreadsheet"),
        ("carier_hz = 1\n" + TOML, ".toml", "did you mean 'carrier_hz'"),
        (TOML.replace("couplings_hz", "coupling_hz"), ".toml", "unknown key 'coupling_hz'"),
        (TOML.replace("shifts_hz", "shifts_ppm"), ".toml", "needs spectrometer_mhz"),
        (TOML.replace("C3 =", "carrier_hz = 4\nC3 ="), ".toml", "above the first table"),
        (TOML.replace("C3-", "C4-"), ".toml", "C4-C2: unknown label 'C4'"),
        (TOML.replace("C3 =", "C2 ="), ".toml", "line 5.*repeated"),
        (TOML.replace("C3 =", "c2 ="), ".toml", "'c2' is repeated"),
        (TOML + "C2-C1 = 5\n", ".toml", "C2-C1.*disagrees"),
        (TOML.replace("50.5", "50,5"), ".toml", "line 7.*decimal point"),
        (TOML.replace("50.5", "nan"), ".toml", "C1-C2.*finite"),
        ("format_version = 4\nnovelty = 1\n" + TOML, ".toml", "format version 4.*upgrade"),
    ],
)
def test_errors_name_the_file_the_place_and_the_cause(tmp_path, text, suffix, cause):
    with pytest.raises(ValueError, match=f"my molecule{suffix}: .*{cause}"):
        load(tmp_path, text, suffix)


def test_a_guessed_code_page_is_never_silent(tmp_path):
    text = CSV.replace("C1", "Cα")
    with pytest.warns(UnicodeWarning, match="encoding="):
        assert load(tmp_path, text, encoding="cp1253") == WANTED
    (tmp_path / "greek.csv").write_bytes(text.encode("cp1253"))
    assert dfs.load_molecule(tmp_path / "greek.csv", encoding="cp1253").labels[0] == "Cα"


def test_a_missing_file_lists_the_shipped_names():
    with pytest.raises(ValueError, match="alanine, crotonic-acid, .*two-spin"):
        dfs.load_molecule("crotonic")


def test_saving_is_exact_and_text_stays_text(tmp_path):
    random = np.random.default_rng(0)
    text = {"labels": ["C-1", 'H "a"', "Cα.2"], "name": 'a"\n[shifts_hz] # \\ – \x7f', "source": "'''"}
    system = dfs.SpinSystem(random.normal(size=3) * 1e4, {(0, 2): 1e-7 / 3, (0, 1): -np.pi}, "weak", **text)
    dfs.save_molecule(system, tmp_path / "m.toml")
    assert repr(dfs.load_molecule(tmp_path / "m.toml")) == repr(system)


def test_a_setting_above_the_shifts_is_not_taken_for_a_spin(tmp_path):
    with pytest.raises(ValueError, match="line 1: 'Scans' may be a spin or a remark"):
        load(tmp_path, "Scans,16\nspin,shift (Hz)\nC1,1200\nC2,-800\nC1-C2,54\n")
