"""Files that are not ours get a message that says what we read."""

import tracemalloc

import pytest

import dfs_control as dfs

READERS = {
    "table in Hz": dfs.load_molecule,
    "Bruker shapes": lambda path: dfs.read_shape(path, 1e-3, 1e3),
    "our own JSON": dfs.load_sequence,
}


@pytest.mark.parametrize("ours", READERS)
@pytest.mark.parametrize(
    ("text", "kind"),
    [
        (
            "spinsys {\n  channels 13C\n  nuclei 13C 13C\n  shift 1 1200 0 0 0 0 0\n  jcoupling 1 2 54 0 0 0 0 0\n}\n",
            "SIMPSON",
        ),
        ("SIMP\nNP=2\nSW=1000\nTYPE=FID\nDATA\n1 0\n0.5 0\nEND\n", "SIMPSON"),
        ("% a pair\nsys.isotopes={'13C','13C'};\ninter.zeeman.scalar={176.5, 51.2};\n", "Spinach"),
        ("# Nuclear types\n1.257e+08\tC\n1200\tCa\tC\n-800\tCb\tC\nrefFreq\tC\tCa\n54\tCa\tCb\n", "pulse-finder"),
        ("shifts = [1200 -800];\n", "MATLAB"),
        ("MATLAB 5.0 MAT-file, Platform: GLNXA64\0\0\1IM", "MATLAB"),
    ],
)
def test_files_of_other_programs(tmp_path, text, kind, ours):
    (tmp_path / "theirs").write_text(text)
    with pytest.raises(ValueError, match=f"{kind}.*we read.*{ours}"):
        READERS[ours](tmp_path / "theirs")


def test_our_own_file_may_quote_theirs(tmp_path):
    (tmp_path / "m.toml").write_text('source = """\nsys.isotopes={\'13C\'};\n"""\n[shifts_hz]\nC = 1\n')
    assert "sys.isotopes" in dfs.load_molecule(tmp_path / "m.toml").source


@pytest.mark.parametrize(("ours", "megabytes"), [("table in Hz", 1), ("Bruker shapes", 64), ("our own JSON", 1024)])
def test_a_file_past_the_limit_is_refused_unread(tmp_path, ours, megabytes):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(megabytes * 2**20 + 1)
    tracemalloc.start()
    with pytest.raises(ValueError, match=f"limit of {megabytes} MB"):
        READERS[ours](tmp_path / "huge")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    (tmp_path / "huge").unlink()
    assert peak < 2**19
