"""`python -m dfs_control` is the `dfs-control` command."""

if __name__ == "__main__":
    from ._run.cli import main

    main()
