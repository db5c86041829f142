"""Build the course, the manual and the API reference into pages that read offline, with Sphinx."""

import inspect
import re
import shutil
import sys
import tempfile
from pathlib import Path

import nbformat
from sphinx.cmd.build import build_main

import qlib

ROOT = Path(__file__).parents[1]
# Whatever a page would fetch by itself. Plain links to other sites are fine.
REMOTE = re.compile(r"<(?:script|img|link|iframe)\b[^>]*(?:src|href)=\"(?:https?:)?//")


def contents(caption: str, pages: list[str]) -> str:
    """A section of the navigation."""
    return "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```", ""])


def in_readme_order(pattern: str) -> list[str]:
    """The pages that match, in the order of the README's last link to each."""
    readme = (ROOT / "README.md").read_text("utf-8")
    pages = sorted(path.relative_to(ROOT).as_posix() for path in ROOT.glob(pattern))
    return sorted(pages, key=lambda page: readme.rfind(f"({page})") % (len(readme) + 1))


def write_reference(folder: Path) -> list[str]:
    """A page for qlib and for each public module, which Sphinx fills from the docstrings."""
    modules = {name: item for name in qlib.__all__ if inspect.ismodule(item := getattr(qlib, name))}
    parts = {f"qlib.{name}": [f"qlib.{name}"] for name in modules}
    analyses = (name for name in qlib.analyses.__all__ if name != "reader_options")
    parts["qlib.analyses"] += [f"qlib.analyses.{name}" for name in analyses]
    folder.mkdir()
    for page, names in {"qlib": ["qlib"], **parts}.items():
        blocks = [f".. automodule:: {name}\n" for name in names]
        (folder / f"{page}.rst").write_text("\n".join([page, "=" * len(page), "", *blocks]))
    return [f"{folder.name}/{page}" for page in ("qlib", *parts)]


def stage(source: Path) -> None:
    """Mirror the checkout's layout, so that links between its files keep working."""
    shutil.copytree(ROOT / "docs", source / "docs")
    for name in ("LICENSE", "CITATION.cff"):
        shutil.copy(ROOT / name, source)
    shutil.copy(ROOT / "tools" / "site_settings.py", source / "conf.py")
    shutil.copy(ROOT / "tools" / "site.css", source)
    lessons, reports = map(in_readme_order, ("notebooks/*.ipynb", "notebooks/reports/*.ipynb"))
    (source / "notebooks" / "reports").mkdir(parents=True)
    for name in (*lessons, *reports):
        notebook = nbformat.read(ROOT / name, 4)
        notebook.metadata["mystnb"] = {"remove_code_source": name in reports}
        nbformat.write(notebook, source / name)
    sections = {
        "Course": lessons,
        "Example reports": reports,
        "Manual": in_readme_order("docs/*.md"),
        "API reference": write_reference(source / "api"),
    }
    navigation = "".join(contents(caption, pages) for caption, pages in sections.items())
    (source / "index.md").write_text((ROOT / "README.md").read_text("utf-8") + navigation, "utf-8")


def build(site: Path) -> None:
    with tempfile.TemporaryDirectory() as name:
        stage(source := Path(name, "source"))
        options = ["--quiet", "--fail-on-warning", "--doctree-dir", str(Path(name, "trees"))]
        if build_main([*options, str(source), str(Path(name, "site"))]):
            sys.exit("Sphinx found the faults above, such as a link that leads nowhere.")
        for page in Path(name, "site").rglob("*.html"):
            if remote := REMOTE.search(page.read_text("utf-8")):
                sys.exit(f"{page.name} would need the network: {remote[0]}")
        shutil.copytree(Path(name, "site"), site, dirs_exist_ok=True)


if __name__ == "__main__":
    build(Path(sys.argv[1]))
    print(Path(sys.argv[1], "index.html"))
