"""`make study`: hand make's settings, which are in the environment, to `dfs-control study` as its options."""

import os
import sys
from collections.abc import Mapping
from dataclasses import fields

from dfs_control.workbench.study.cli import main
from dfs_control.workbench.study.command import flag
from dfs_control.workbench.study.settings import Settings

_RENAMED = {"columns": "DECAY_COLUMNS", "pulses": "DECAY_PULSES"}  # the shell has COLUMNS, and make pulses has PULSES
_YES = ("yes", "true", "1")
_NO = ("no", "false", "0", "")


def arguments(given: Mapping[str, str]) -> list[str]:
    """The command's arguments for these settings of make. Each is an option's name in capitals."""
    if not given.get("MOLECULE"):
        sys.exit("error: name a molecule: make study MOLECULE=my.csv, or MOLECULE=alanine")
    kinds = {setting.name: setting.type for setting in fields(Settings)[1:]} | {"out": str}
    options = []
    for name, kind in kinds.items():
        setting = _RENAMED.get(name, name.upper())
        value = given.get(setting, "")
        if kind is not bool:
            options += [f"{flag(name)}={value}"] if value else []
        elif value in _YES:
            options.append(flag(name))
        elif value not in _NO:
            sys.exit(f"error: {setting} must be yes or no")
    return ["study", *options, "--", given["MOLECULE"]]


if __name__ == "__main__":
    main(arguments(os.environ))
