"""`make docs`: Sphinx's settings. The sources are read where they lie, so their relative links hold in the site too."""

import shutil
from pathlib import Path

from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx

import dfs_control

project = "dfs-control"
release = dfs_control.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/*.rst", "notebooks/*.ipynb"]

nb_execution_mode = "off"  # show the stored outputs, which `make test` checks
nb_merge_streams = True
myst_enable_extensions = ["amsmath", "dollarmath"]
myst_dmath_double_inline = True  # as in JupyterLab, $$ may stand within a paragraph
myst_heading_anchors = 6  # every heading has the anchor that GitHub gives it

default_role = "literal"  # docstrings put code in single backticks
add_module_names = False  # the modules' paths are internal
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
napoleon_use_param = False  # the types are prose, such as "shape (spins,)", and must not become links
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"
INTERNAL_MEMBERS = {"acting_couplings", "amplitude_step", "are_alike", "rf_operators", "shortest_step"}

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False


def add_contents(app: Sphinx, name: str, source: list[str]) -> None:
    """Give the front page the table of contents, which would be clutter in the README itself."""
    if name == root_doc:
        source[0] += "\n" + Path(app.confdir, "contents.myst").read_text("utf-8")


def add_index_page(app: Sphinx, error: Exception | None) -> None:
    """Browsers and web servers look for index.html."""
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def skip_member(app: Sphinx, kind: str, name: str, member: object, skip: bool, options: object) -> bool:
    """Leave out the helpers of the solvers, and the fields of named tuples, which their class describes."""
    is_field = (getattr(member, "__doc__", None) or "").startswith("Alias for field")
    return skip or is_field or name in INTERNAL_MEMBERS


def setup(app: Sphinx) -> None:
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", add_contents)
    app.connect("autodoc-skip-member", skip_member)
    app.connect("build-finished", add_index_page)
