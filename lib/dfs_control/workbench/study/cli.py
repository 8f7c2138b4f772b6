"""The `dfs-control` command."""

import argparse
import io
import sys
import warnings
from dataclasses import fields
from typing import get_args

from dfs_control import __version__
from dfs_control.workbench.study.command import command, flag
from dfs_control.workbench.study.run import run
from dfs_control.workbench.study.settings import Settings


def main(arguments: list[str] | None = None) -> None:
    """Run the command with these arguments, or else with those of the process."""
    parser = argparse.ArgumentParser(prog="dfs-control", description="Encoded gates under coloured noise.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    about = "design a gate for your molecule, export its shape, and report its error"
    study = commands.add_parser("study", help=about, description=about, argument_default=argparse.SUPPRESS)
    study.add_argument("molecule", metavar="FILE", help="a table or TOML file, or a shipped name such as alanine")
    for setting in fields(Settings)[1:]:
        kind, *_ = get_args(setting.type) or [setting.type]  # float, from `float | None`
        parsing = {"action": "store_true"} if kind is bool else {"type": kind}
        study.add_argument(flag(setting.name), **parsing, **setting.metadata)
    study.add_argument("--out", help="the output folder (default: studies/NAME-GATE, numbered if that is taken)")

    options = vars(parser.parse_args(arguments))
    out = options.pop("out", "")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # A terminal may have no µ or τ.
    with warnings.catch_warnings(action="default"), command() as warned:
        run(Settings(**options), out, warned)
