"""Sphinx's settings for `make site`."""

from typing import Any

from docutils import nodes

from qlib import __version__
from qlib._released import NAMES
from qlib._reports.page import mathml

project, release, copyright = "qlib", __version__, "the qlib contributors"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"qlib {__version__}"
html_copy_source = False
html_static_path = html_css_files = ["site.css"]

nb_execution_mode = "off"
myst_enable_extensions = ["dollarmath"]
myst_dmath_double_inline = True
myst_heading_anchors = 3
html_math_renderer = "mathml"

default_role = "code"
autodoc_default_options = {"members": True, "no-index": True}
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
# Sample logs are in no language that the highlighter knows.
# The pages show an output as HTML, text or an image, and skip its other formats.
suppress_warnings = ["misc.highlighting_failure", "mystnb.unknown_mime_type"]


def inline_formula(writer: Any, node: nodes.math) -> None:
    writer.body.append(mathml(node.astext(), "inline"))
    raise nodes.SkipNode


def block_formula(writer: Any, node: nodes.math_block) -> None:
    writer.body.append(f'<div class="math-wrapper">{mathml(node.astext(), "block")}</div>')
    raise nodes.SkipNode


def is_older_spelling(app: Any, kind: str, name: str, *_: Any) -> bool | None:
    return any(name in names for names in NAMES.values()) or None


def setup(app: Any) -> None:
    # Browsers draw MathML themselves, where Sphinx's default would fetch MathJax.
    app.add_html_math_renderer("mathml", (inline_formula, None), (block_formula, None))
    app.connect("autodoc-skip-member", is_older_spelling)
