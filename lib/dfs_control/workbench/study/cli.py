"""The `dfs-control` command."""

from __future__ import annotations

import argparse
import io
import sys

from dfs_control import __version__
from dfs_control.workbench.study.command import command, flag
from dfs_control.workbench.study.planning import Settings
from dfs_control.workbench.study.run import run

# The type and the help text of each option. The names and the defaults are those of Settings.
_OPTIONS = {
    "pairs": (
        str,
        "the spins of each logical qubit, such as C1-C2,C3-C4 (default: two or four in order, or the best pair)",
    ),
    "gate": (str, "x90-1 or z90-1; with two pairs also x90-2, z90-2 or cz (default: %(default)s)"),
    "rms_hz": (float, "the rms shift of the collective noise (default: 30, and no verdict on encoding)"),
    "tau_c": (float, "its correlation time in s, or inf for static noise (default: 1e-3, and no verdict)"),
    "decays": (str, "a table of measured decays, to fit the noise to in place of those two"),
    "columns": (str, "which column of the decays is which, by heading or number from 0: time=Delay,signal=Peak"),
    "pulses": (int, "the number of pi pulses of all the decays, if their table does not give it"),
    "time_unit": (str, "the unit of their times, such as ms, if their table does not give it"),
    "spectrometer": (str, "a TOML file, or the shipped reference or ideal (default: %(default)s)"),
    "decoupled": (str, "nuclei that you decouple, such as 1H (default: all are included)"),
    "rf_limit_hz": (float, "the peak RF and the shape's full scale, in place of the spectrometer's"),
    "rf_spread": (float, "five RF scales within 1 +- this, in place of the spectrometer's profile"),
    "duration": (float, "of the gate, in s (default: chosen)"),
    "time_budget": (float, "the most seconds for the search (default: no limit; it takes about half a minute)"),
    "effort": (float, "the work of the search, as a multiple of the default"),
    "seed": (int, "of the search's random pulses (default: %(default)s)"),
}
_SWITCHES = {
    "negate_phases": "write the shapes opposite to each vendor's sense of phase, for a console that counts so",
    "baseline": "fit a level that the decays end at, such as a population's 0.5",
    "own_amplitudes": "fit an amplitude for each curve of the decays",
    "pulse_loss": "fit a loss at each pulse of the decays",
    "modulation": "fit a coupling and an offset that modulate the decays",
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="dfs-control", description="Encoded gates under coloured noise.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    about = "design a gate for your molecule, export its shape, and report its error"
    study = commands.add_parser("study", help=about, description=about)
    study.add_argument("molecule", metavar="FILE", help="a table or TOML file, or a shipped name such as alanine")
    for name, (kind, text) in _OPTIONS.items():
        # In make, the names COLUMNS and PULSES are taken.
        flags = [flag(name), *[f"--decay-{name}"] * (name in ("columns", "pulses"))]
        study.add_argument(*flags, type=kind, default=getattr(Settings, name), help=text)
    for name, text in _SWITCHES.items():
        study.add_argument(flag(name), action="store_true", help=text)
    study.add_argument("--out", help="the output folder (default: studies/NAME-GATE, numbered if that is taken)")
    return parser


def main(arguments: list[str] | None = None) -> None:
    """Run the command with these arguments, or else with those of the process."""
    options = vars(_parser().parse_args(arguments))
    out = options.pop("out")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # A terminal may have no µ or τ.
    with command():
        run(Settings(**options), out)
