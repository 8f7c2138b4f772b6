"""`python -m dfs_control` is the `dfs-control` command."""

if __name__ == "__main__":
    from dfs_control.workbench.study.cli import main

    main()
