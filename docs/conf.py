"""`make docs`: Sphinx's settings. The sources are read where they lie, so their relative links hold in the site too."""

import re
import shutil
from pathlib import Path

from docutils import nodes
from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx
from sphinx.util.nodes import make_refnode

import dfs_control

project = "dfs-control"
release = dfs_control.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode", "sphinx-mathjax-offline"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "docs/*.rst", "notebooks/*.ipynb"]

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
html_static_path = ["style"]
html_css_files = ["site.css"]
html_show_search_summary = False  # a page that is opened from a folder may not fetch others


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


def link_names(app: Sphinx, tree: nodes.document, page: str) -> None:
    """Link each name in code font, and each class among a docstring's types, to its entry in the reference."""
    entries = app.env.domains["py"].objects
    by_name = {name.rpartition(".")[2]: each for name, each in entries.items() if each.objtype in ("class", "function")}

    def link(name: str, content: nodes.Node) -> nodes.Node:
        return make_refnode(app.builder, page, by_name[name].docname, by_name[name].node_id, content)

    for code in list(tree.findall(nodes.literal)):
        name = re.sub(r"^(dfs\.)?(plots\.|theory\.|decoupling\.|preparations\.)?", "", code.astext())
        is_unmistakable = name != code.astext() or "_" in name or name[:1].isupper()
        if name in by_name and is_unmistakable and not isinstance(code.parent, nodes.reference):
            code.replace_self(link(name, code.deepcopy()))
    classes = "|".join(name for name, each in by_name.items() if each.objtype == "class" and len(name) > 1)
    for fields in tree.findall(nodes.field_list):
        for text in list(fields.findall(nodes.Text)):
            if isinstance(text.parent, nodes.emphasis):
                parts = re.split(rf"\b({classes})\b", text)
                linked = [link(part, nodes.Text(part)) if k % 2 else nodes.Text(part) for k, part in enumerate(parts)]
                text.parent.replace(text, linked)


def setup(app: Sphinx) -> None:
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", add_contents)
    app.connect("autodoc-skip-member", skip_member)
    app.connect("doctree-resolved", link_names)
    app.connect("build-finished", add_index_page)
