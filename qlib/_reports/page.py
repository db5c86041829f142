"""A notebook as one HTML page that needs no network and runs no script."""

import html
import re
from importlib import resources
from typing import Any

from latex2mathml.converter import convert
from nbconvert.filters.markdown_mistune import IPythonRenderer, MarkdownWithMath
from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers import PythonLexer

_FORMATTER = HtmlFormatter(style="friendly", cssclass="code", nobackground=True)


class _Renderer(IPythonRenderer):
    """Formulas become MathML, which browsers draw themselves; links to lessons lead to pages."""

    def block_math(self, body: str) -> str:
        return _mathml(body, "block")

    def inline_math(self, body: str) -> str:
        return _mathml(body, "inline")

    def link(self, text: str, url: str, title: str | None = None) -> str:
        return super().link(text, re.sub(r"^([\w/.]+)\.ipynb", r"\1.html", url), title)


def _mathml(latex: str, display: str) -> str:
    markup = convert(latex, display=display)
    # The converter leaves out the spaces that TeX puts round a tilde and after a function's name.
    markup = re.sub(r"<m[io]>(~|&#x0007E;)</m[io]>", "<mo>&#x223C;</mo>", markup)
    return re.sub(r"(<mi>(log|exp)</mi>)(?=<m[ins])", r'\1<mspace width="0.17em"/>', markup)


def markdown(source: str) -> str:
    """Markdown with formulas, as HTML."""
    renderer = _Renderer(escape=False, exclude_anchor_links=True)
    page = MarkdownWithMath(renderer=renderer).render(source)
    # Browsers would break the line between a formula and the punctuation after it.
    closing = r"(<math(?:(?!</math>).)*</math>[.,;:)])"
    return re.sub(closing, r'<span style="white-space: nowrap">\1</span>', page)


def title(notebook: Any) -> str:
    """The notebook's first heading."""
    text = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    found = re.search(r"^# (.+)", text, re.M)
    return found[1] if found else "qlib"


def render(notebook: Any, *, code: bool, navigation: str = "") -> str:
    """The page for an executed notebook, with or without its `code`."""
    parts = []
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            parts.append(markdown(cell.source))
        elif cell.cell_type == "code":
            if code:
                parts.append(highlight(cell.source, PythonLexer(), _FORMATTER))
            parts.extend(_output(output) for output in cell.outputs)
    return page(title(notebook), "\n".join([navigation, *parts, navigation]))


def page(heading: str, body: str) -> str:
    """A whole page around some HTML."""
    style = resources.files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{html.escape(heading)}</title>\n"
        f"<style>\n{style}\n{_FORMATTER.get_style_defs('.code')}\n</style>\n"
        f"</head>\n<body>\n<main>\n{body}\n</main>\n</body>\n</html>\n"
    )


def _output(output: Any) -> str:
    data = output.get("data", {})
    if "image/png" in data:
        source = "data:image/png;base64," + data["image/png"].strip()
        return f'<img alt="A figure, described in the text beside it" src="{source}">'
    if "text/html" in data:
        return f'<div class="output">{data["text/html"]}</div>'
    text = output.get("text") or data.get("text/plain", "")
    return f'<pre class="output">{html.escape(text)}</pre>' if text else ""
