"""Molecules' tables as pandas and NumPy write them, and the units of their relaxation times."""

import numpy as np
import pytest

import dfs_control as dfs

pytestmark = pytest.mark.filterwarnings("error")

MATRIX = np.array([[1000, 54.5, 1.25], [54.5, -1000, 35], [1.25, 35, 300]])
WANTED = dfs.SpinSystem([1000, -1000, 300], {(0, 1): 54.5, (0, 2): 1.25, (1, 2): 35})
LABELS = ("C1", "C2", "C3")
PAIR = ",Ca,Cb\nCa,1200,\nCb,54,-800\n"
WITH_TIMES = ",Ca,Cb,T1,T2\nCa,1200,,3000,1200\nCb,54,-800,3000,400\n"


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "m.csv").write_text(text, "utf-8")
        return dfs.load_molecule(tmp_path / "m.csv")

    return load


@pytest.mark.parametrize("delimiter", [" ", ",", "\t", ", "])
@pytest.mark.parametrize("title", ["", "my molecule\n", "500 MHz\n"])
@pytest.mark.parametrize("labels", [LABELS, ()])
@pytest.mark.parametrize("matrix", [MATRIX, np.where(np.tri(3), MATRIX, np.nan), np.where(np.tri(3).T, MATRIX, np.nan)])
def test_savetxt(tmp_path, matrix, labels, title, delimiter):
    header = (title + delimiter.join(labels)).strip()
    np.savetxt(tmp_path / "m.txt", matrix, delimiter=delimiter, header=header, footer="measured by me")
    system = dfs.load_molecule(tmp_path / "m.txt")
    assert system == WANTED and system.labels == (labels or ("S0", "S1", "S2"))


@pytest.mark.parametrize(
    "text",
    [
        ",C1,C2,C3\n0,1000.0,54.5,1.25\n1,54.5,-1000.0,35.0\n2,1.25,35.0,300.0\n",
        ",0,1,2\nC1,1000.0,54.5,1.25\nC2,54.5,-1000.0,35.0\nC3,1.25,35.0,300.0\n",
        ",Unnamed: 0,C1,C2,C3\n0,C1,1000.0,54.5,1.25\n1,C2,,-1000.0,35.0\n2,C3,,,300.0\n",
        ",label,shift_hz\n0,C1,1000\n1,C2,-1000\n2,C3,300\n\n,a,b,J_hz\n0,C1,C2,54.5\n1,C1,C3,1.25\n2,C2,C3,35\n",
        '"" "C1" "C2" "C3"\n"C1" 1000.0 54.5 1.25\n"C2" "" -1000.0 35.0\n"C3" "" "" 300.0\n',
        "      C1      C2     C3\nC1  1000.0  54.5  1.25\nC2  NaN  -1000.0  35.00\nC3  NaN  NaN  300.00\n",
        "C1 C2 C3\nC1 1000 54.5 1.25\nC2 - -1000 35\nC3 - - 300\n",
    ],
)
def test_pandas_with_labels(load, text):
    system = load(text)
    assert system == WANTED and system.labels == LABELS


@pytest.mark.parametrize(
    "text",
    [
        "0,1,2\n1000.0,54.5,1.25\n54.5,-1000.0,35.0\n1.25,35.0,300.0\n",
        ",0,1,2\n0,1000.0,54.5,1.25\n1,54.5,-1000.0,35.0\n2,1.25,35.0,300.0\n",
        "   0  1  2\n0  1000.0  54.5  1.25\n1  54.5  -1000.0  35.0\n2  1.25  35.0  300.0\n",
    ],
)
def test_pandas_without_labels(load, text):
    assert load(text) == WANTED


def test_a_coupling_that_is_nan_is_not_dropped_in_silence(load):
    with pytest.raises(ValueError, match="Cb-Ca is NaN.*write its value, or 0"):
        load(PAIR.replace("54", "NaN"))


def test_a_row_of_numbers_that_is_commented_out_is_not_read(load):
    with pytest.raises(ValueError, match="line 3 may give a coupling that the table lacks"):
        load("spin,shift\nCa,1200\n# Ca-Cb: 54\nCb,-800\n")
    with pytest.raises(ValueError, match="no row for 'Cb'"):
        load(PAIR.replace("\nCb", "\n# Cb"))


@pytest.mark.parametrize("delimiter", [",", " "])
def test_a_row_of_units_does_not_part_the_headings_from_their_numbers(load, delimiter):
    text = "spin,shift,J\n,Hz,Hz\nCa,1200\nCb,-800,54\n"
    assert load(text.replace(",", delimiter)) == load(PAIR)


@pytest.mark.parametrize(
    "text",
    [
        "Shifts and couplings in Hz; relaxation times in ms\n" + WITH_TIMES,
        WITH_TIMES + "T1 and T2 are given in milliseconds\n",
        WITH_TIMES.replace("3000", "3") + "T1 in s, T2 in ms, T2* in us\n",
        WITH_TIMES.replace("3000", "3").replace("T2\n", "T2\n,Hz,Hz,s,ms\n"),
        "T2 in s\n" + WITH_TIMES.replace("T1,T2", "T1 (ms),T2 (ms)"),
        PAIR + "Relaxation times (ms)\nspin,T1,T2\nCa,3000,1200\nCb,3000,400\n",
        "Ca Cb T1 T2\nCa 1200 54 3 s 1200ms\nCb 54 -800 3 s 400 ms\n",
    ],
)
def test_the_unit_of_a_time_may_stand_elsewhere(load, text):
    system = load(text)
    assert system.t1 + system.t2 == pytest.approx((3, 3, 1.2, 0.4))


@pytest.mark.parametrize(("cells", "t1"), [("3,4,by inversion", (3, 4)), ("3,,by inversion", (3, np.inf))])
def test_a_remark_beside_a_row_of_times_leaves_them(load, cells, t1):
    assert load(f"{PAIR}T1 (s),{cells}\n").t1 == t1


def test_a_unit_for_something_else_is_not_taken(load):
    with pytest.raises(ValueError, match="'T[12]' has no unit"):
        load("T2 by CPMG with delays in ms\n" + WITH_TIMES)


def test_an_infinite_time_keeps_its_column_among_spaces(load):
    assert load("Ca Cb T2 (s)\nCa 1200 54 inf\nCb 54 -800 2\n").t2 == (np.inf, 2)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (",Ca,Cb,R2 (1/s)\nCa,1200,,inf\nCb,54,-800,2\n", "line 2, column 4: R2 .* cannot be infinite"),
        (PAIR + "R1 (1/s),inf,inf\n", "line 4, column 2: R1 .* cannot be infinite"),
        ("Relaxation times in s\n" + WITH_TIMES + "T2 in ms\n", "give T2 in s and in ms"),
        ("Ca Cb T2 (s)\nCa 1200 54 unknown\nCb 54 -800 2\n", "'unknown' is not a number"),
    ],
)
def test_relaxation_in_doubt_is_refused(load, text, cause):
    with pytest.raises(ValueError, match=cause):
        load(text)
