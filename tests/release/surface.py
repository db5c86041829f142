"""What a program can rely on, as plain data, and the ways in which two such records can differ."""

import argparse
import ast
import dataclasses
import inspect
import re
from importlib import import_module
from unittest.mock import Mock

import jupytext

import qlib
from qlib._cli import _parser

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
NAMED = ("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY")
REQUIRED = "<required>"
# With no report named, a file gets the one that suits it. That is still "calls" with no file, and
# for every file that the calls report could answer for (see tests/reports/test_choose.py).
WIDENED = {"qlib.report: the default of notebook was 'calls'"}


def public_objects():
    """Every name in the `__all__` of qlib and of its public modules, with classes' members."""
    found = {}
    modules = [qlib, import_module("qlib.logs")]
    modules += [item for name in qlib.__all__ if inspect.ismodule(item := getattr(qlib, name))]
    for module in modules:
        for name in module.__all__:
            found[f"{module.__name__}.{name}"] = item = getattr(module, name)
            if inspect.isclass(item) and not issubclass(item, Exception):
                fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
                for member in {*dir(item), *(field.name for field in fields)}:
                    if not member.startswith("_"):
                        found[f"{module.__name__}.{name}.{member}"] = getattr(item, member, None)
    return found


def parameters(item):
    """[name, kind, default] for each parameter, or None for what a program does not call."""
    built_by_users = inspect.isclass(item) and not issubclass(item, Exception)
    if not (inspect.isfunction(item) or inspect.ismethod(item) or built_by_users):
        return None
    found = inspect.signature(item).parameters.values()
    if any(entry.name.startswith("_") for entry in found):
        return None  # a result, which only qlib can build
    return [
        [entry.name, entry.kind.name, REQUIRED if entry.default is entry.empty else _plain(entry)]
        for entry in found
    ]


def _plain(entry):
    """A default that can be compared as text. Others, such as a `Target`, may gain fields."""
    try:
        return repr(ast.literal_eval(repr(entry.default)))
    except (ValueError, SyntaxError):
        return "<object>"


def commands():
    """For the `qlib` command and each of its subcommands, its flags and positional arguments."""
    parsers, found = {"qlib": _parser()}, {}
    for action in parsers["qlib"]._actions:
        if isinstance(action, argparse._SubParsersAction):
            parsers |= {f"qlib {name}": parser for name, parser in action.choices.items()}
    for name, parser in parsers.items():
        for position, action in enumerate(parser._get_positional_actions()):
            found[f"{name} <argument {position + 1}>"] = [action.nargs, action.required]
        for action in parser._get_optional_actions():
            for flag in action.option_strings:
                found[f"{name} {flag}"] = [action.nargs, action.required]
    return found


def make_targets(root):
    """Each documented target, with the variables that its help line offers."""
    lines = re.findall(r"^([a-z-]+):.*## (.*)", (root / "Makefile").read_text("utf-8"), re.M)
    return {target: re.findall(r"\[([A-Z]+)=", text) for target, text in lines}


def notebook_parameters(root):
    """The names in each notebook's `parameters` cell."""
    found = {}
    for path in sorted((root / "notebooks").rglob("*.py")):
        cells = jupytext.read(path).cells
        source = "\n".join(c.source for c in cells if "parameters" in c.metadata.get("tags", ()))
        names = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Name)]
        key = path.relative_to(root / "notebooks").with_suffix("").as_posix()
        found[key] = sorted({node.id for node in names if isinstance(node.ctx, ast.Store)})
    return found


def record(root):
    """The whole surface of the qlib that is imported, whose checkout is `root`."""
    return {
        "names": {name: parameters(item) for name, item in sorted(public_objects().items())},
        "commands": commands(),
        "make": make_targets(root),
        "notebooks": notebook_parameters(root),
    }


def breaks(released, root):
    """Each way in which today's qlib would stop a program that was written against `released`."""
    objects, today, found = public_objects(), record(root), []
    for name, expected in released["names"].items():
        if name not in objects:
            found.append(f"{name} is gone")
        elif expected is not None:
            found += [f"{name}: {fault}" for fault in _call_breaks(objects[name], expected)]
    found = [fault for fault in found if fault not in WIDENED]
    for name, shape in released["commands"].items():
        if today["commands"].get(name) != shape:
            found.append(f"`{name}` is gone or takes other values")
    for name, (_, required) in today["commands"].items():
        known = name.rpartition(" <" if "<" in name else " ")[0] + " --help" in released["commands"]
        if required and known and name not in released["commands"]:
            found.append(f"`{name}` is new and required")
    for part in ("make", "notebooks"):
        for name, settings in released[part].items():
            if name not in today[part]:
                found.append(f"{part}: {name} is gone")
            elif lost := sorted({*settings} - {*today[part][name]}):
                found.append(f"{part}: {name} has lost {', '.join(lost)}")
    return found


def _call_breaks(item, expected):
    """Make the released calls with a marker for each argument, and see where the markers land.

    An argument must reach the same parameter by position as by name, and keep its default.
    """
    signature = inspect.signature(item)
    translate = getattr(item, "__translate__", lambda args, kwargs: (args, kwargs))

    def landing(args, kwargs):
        # Two orders of arguments are told apart by where the fit is, so its marker must seem one.
        a_fit = Mock(spec=qlib.Fit)
        args, kwargs = translate(tuple(a_fit if a == "fit" else a for a in args), dict(kwargs))
        args = ["fit" if value is a_fit else value for value in args]
        bound = signature.bind(*args, **kwargs).arguments
        return {value: name for name, value in bound.items() if isinstance(value, str)}

    positional = [name for name, kind, _ in expected if kind in POSITIONAL]
    named = {name: name for name, kind, _ in expected if kind in NAMED}
    needed = {name for name, _, default in expected if default == REQUIRED}
    unnamed = [name for name in positional if name not in named]
    try:
        landing(unnamed, {name: name for name in named if name in needed})
        by_name = landing(unnamed, named)
        by_position = landing(positional, {n: n for n in named if n not in positional})
    except TypeError as error:
        return [str(error)]
    faults = [] if by_name == by_position else ["its positional arguments have changed order"]
    now = {name: (kind, default) for name, kind, default in parameters(item) or ()}
    for name, kind, default in expected:
        if kind.startswith("VAR_") and kind not in [kind for kind, _ in now.values()]:
            faults.append(f"it no longer takes further arguments ({name})")
        _, default_today = now.get(by_name.get(name), (None, default))
        if default not in (REQUIRED, "<object>", default_today):
            faults.append(f"the default of {name} was {default}")
    return faults
