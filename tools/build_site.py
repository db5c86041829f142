"""Build the executed lessons, the example reports and the docs into linked pages."""

import html
import re
import shutil
import sys
from pathlib import Path

import nbformat

from qlib._reports.page import markdown, page, render, title

ROOT = Path(__file__).parents[1]


def link(path: Path, label: str) -> str:
    return f'<a href="{path.with_suffix(".html").as_posix()}">{html.escape(label)}</a>'


def build(site: Path) -> None:
    """Mirror the checkout's layout, so that links between its files keep working."""
    pages: dict[Path, str] = {}
    lessons = {path: nbformat.read(path, 4) for path in sorted(ROOT.glob("notebooks/*.ipynb"))}
    steps = ["", *(link(Path(path.name), title(book)) for path, book in lessons.items()), ""]
    for number, (path, book) in enumerate(lessons.items()):
        before, after = steps[number], steps[number + 2]
        cells = (before and f"← {before}", link(Path("../index"), "qlib"), after and f"{after} →")
        navigation = "<nav>" + "".join(f"<span>{cell}</span>" for cell in cells) + "</nav>"
        pages[path] = render(book, code=True, navigation=navigation)
    for path in ROOT.glob("notebooks/reports/*.ipynb"):
        home = f"<nav>{link(Path('../../index'), 'qlib')}</nav>"
        pages[path] = render(nbformat.read(path, 4), code=False, navigation=home)
    for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        text = re.sub(r"(\]\([\w/.-]+)\.md\b", r"\1.html", path.read_text("utf-8"))
        home = f"<nav>{link(Path('../index'), 'qlib')}</nav>" if path.parent != ROOT else ""
        heading = text.partition("\n")[0].lstrip("# ")
        pages[ROOT / "index" if path.parent == ROOT else path] = page(
            heading, home + markdown(text)
        )
    for path, content in pages.items():
        target = site / path.relative_to(ROOT).with_suffix(".html")
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(content, "utf-8")
    for picture in ROOT.glob("docs/*.png"):
        shutil.copy(picture, site / "docs")


if __name__ == "__main__":
    build(Path(sys.argv[1]))
    print(Path(sys.argv[1], "index.html"))
