"""The programs behind the make targets and the `dfs-control` command. They are not part of the interface."""
