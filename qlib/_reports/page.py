"""A report as one HTML page that needs no network and runs no script."""

import html
import re
from base64 import b64encode
from importlib import resources
from typing import Any

from latex2mathml.converter import convert
from nbconvert.filters.markdown_mistune import IPythonRenderer, MarkdownWithMath


class _Renderer(IPythonRenderer):
    """Formulas become MathML, which browsers draw themselves."""

    def block_math(self, body: str) -> str:
        return mathml(body, "block")

    def inline_math(self, body: str) -> str:
        return mathml(body, "inline")


def mathml(latex: str, display: str) -> str:
    """A formula as MathML, for the `display` "inline" or "block"."""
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


def render(notebook: Any) -> str:
    """The page for an executed notebook, without its code."""
    parts = []
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            parts.append(markdown(cell.source))
        elif cell.cell_type == "code":
            parts.extend(_output(output) for output in cell.outputs)
    return page(title(notebook), "\n".join(parts))


def page(heading: str, body: str) -> str:
    """A whole page around some HTML."""
    style = resources.files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{html.escape(heading)}</title>\n"
        f"<style>\n{style}\n</style>\n"
        f"</head>\n<body>\n<main>\n{body}\n</main>\n</body>\n</html>\n"
    )


def _output(output: Any) -> str:
    data = output.get("data", {})
    if kind := next(filter(data.__contains__, ("image/png", "image/svg+xml")), None):
        # A notebook keeps a PNG in base 64 already, and an SVG as text.
        encoded = data[kind] if kind == "image/png" else b64encode(data[kind].encode()).decode()
        source = f"data:{kind};base64,{encoded.strip()}"
        return f'<img alt="A figure, described in the text beside it" src="{source}">'
    if "text/html" in data:
        return f'<div class="output">{data["text/html"]}</div>'
    text = output.get("text") or data.get("text/plain", "")
    return f'<pre class="output">{html.escape(text)}</pre>' if text else ""
