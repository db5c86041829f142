"""Imports point one way, as the picture in docs/developing.md shows, and no folder is crowded."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MOST_FILES = 20


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in sorted((ROOT / "qlib").rglob("*.py"))}


def imports(module):
    """Every module that this one imports, even inside a function or only for its types."""
    found = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                found.add(inner if inner in MODULES else node.module)
    return found


def part(module, depth):
    """The module's ancestor at this depth below qlib."""
    return ".".join(module.split(".")[: depth + 1])


def pictured_layers():
    """The picture's rows from the bottom up, each a set of the names in qlib's top folder."""
    page = (ROOT / "docs" / "developing.md").read_text("utf-8")
    picture = re.search(r"```text\n(.*?)```", page, re.S)[1]
    rows = [
        re.findall(r"(\w+)(?:/|\.py)", line.split("│")[1])
        for line in picture.splitlines()
        if "│" in line
    ]
    return [{f"qlib.{name}" for name in row} for row in reversed(rows) if row]


def test_the_picture_shows_the_whole_tree():
    top = {part(module, 1) for module in MODULES} - {"qlib", "qlib.__main__"}
    assert set().union(*pictured_layers()) == top


def test_a_layer_imports_only_from_those_below_it():
    height = {name: level for level, row in enumerate(pictured_layers()) for name in row}
    upward = [
        f"{module} imports {target}"
        for module in MODULES
        for target in imports(module) & MODULES.keys()
        if part(module, 1) in height
        and part(target, 1) != part(module, 1)
        and height.get(part(target, 1), len(height)) >= height[part(module, 1)]
    ]
    assert upward == []


def test_the_four_papers_import_no_other_model():
    papers = {f"qlib.{name}" for name in ("modulated", "mg1", "discrete", "network")}
    for module in MODULES:
        if (package := part(module, 1)) in papers:
            assert {part(target, 1) for target in imports(module)} & papers <= {package}, module


@pytest.mark.parametrize("depth", [2, 3], ids=["folders", "files"])
def test_there_is_no_circle(depth):
    graph = {}
    for module in MODULES:
        targets = {part(target, depth) for target in imports(module) & MODULES.keys()}
        graph.setdefault(part(module, depth), set()).update(targets - {part(module, depth)})
    graphlib.TopologicalSorter(graph).prepare()


def test_kernels_see_only_arrays():
    for module in MODULES:
        found = imports(module)
        decorated = re.search(
            r"^@(kernel|inlined|leaf)\b", MODULES[module].read_text("utf-8"), re.M
        )
        assert not (decorated and {part(name, 0) for name in found} & {"pandas", "matplotlib"}), (
            module
        )


def test_no_folder_is_crowded():
    folders = {path.parent for top in ("qlib", "tests") for path in (ROOT / top).rglob("*.py")}
    assert [folder for folder in folders if len([*folder.glob("*.py")]) > MOST_FILES] == []


def test_importing_qlib_loads_nothing_heavy():
    code = "import sys, qlib; print({'numba', 'pandas', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
