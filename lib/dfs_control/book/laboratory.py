"""What the notebooks borrow from the workbench."""

from dfs_control.workbench.fitting.plot import draw_fit
from dfs_control.workbench.study import steps, storage
from dfs_control.workbench.study.report import console_page, page
from dfs_control.workbench.study.run import keep_study

__all__ = ["console_page", "draw_fit", "keep_study", "page", "steps", "storage"]
