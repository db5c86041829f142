"""The `qlib` command."""

import argparse
import json
import re
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from qlib._core.errors import QlibError
from qlib._core.version import __version__

_REPORTS = "calls, stays, departures, slots, network"
_WORDS = {"true": True, "false": False, "none": None}
# A leading zero marks a label such as 007, which stays text.
_NUMBER = re.compile(r"[-+]?((0|[1-9]\d*)(\.\d*)?|\.\d+)([eE][-+]?\d+)?")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status.

    That is 0, 1 for a failure, 2 for bad usage, 130 for Ctrl-C or 143 for SIGTERM.
    """
    options = _parser().parse_args(arguments)
    try:
        with _stopped_by_sigterm():
            return options.run(options)
    except QlibError as error:
        print(f"qlib: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt as stop:
        print("\nqlib: stopped. Earlier reports are as they were.", file=sys.stderr)
        return 143 if isinstance(stop, _Terminated) else 130


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which stops the work and tidies up just as Ctrl-C does."""


@contextmanager
def _stopped_by_sigterm() -> Iterator[None]:
    def stop(*_: Any) -> None:
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield  # only the main thread may handle signals
        return
    earlier = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)


def parse_value(text: str) -> Any:
    """A number, true, false, none, a list or a JSON object where the text is one; else the text."""
    text = text.strip()
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if _NUMBER.fullmatch(text):
        return int(text) if text.lstrip("+-").isdigit() else float(text)
    if text[:1] in ("[", "{", '"'):
        with suppress(ValueError):
            return json.loads(text)
    bracketed = text[:1] + text[-1:] in ("[]", "()")
    items = [item.strip(" '\"") for item in (text[1:-1] if bracketed else text).split(",")]
    if bracketed or (len(items) > 1 and all(_NUMBER.fullmatch(item) for item in items)):
        return [parse_value(item) for item in items]
    return text


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="qlib", description="Bayesian inference for queues.")
    parser.add_argument("--version", action="version", version=f"qlib {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    report = commands.add_parser("report", help="turn a log into an HTML report")
    report.set_defaults(run=_report)
    add = report.add_argument
    add("notebook", nargs="?", help=f"{_REPORTS} or a path (default: the one that suits the data)")
    many: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    add("--data", metavar="FILE", help="your log; several files give a report each", **many)
    add("-p", "--parameter", metavar="NAME=VALUE", help="set the report's parameters", **many)
    add("--by", metavar="COLUMN", help="a report for each value of this column")
    add("--output", default="reports", metavar="FOLDER", help="where to write (default: reports)")
    add("--check", action="store_true", help="write nothing; exit 1 if the saved answers move")
    add("--list-parameters", action="store_true", help="show the parameters and stop")

    inspect = commands.add_parser("inspect", help="show how a log is read, and its report")
    inspect.set_defaults(run=_inspect)
    inspect.add_argument("file", help="your log")
    inspect.add_argument(
        "-p", "--parameter", metavar="NAME=VALUE", help="set the reader's options", **many
    )

    lessons = commands.add_parser("lessons", help="copy the lessons and reports into a folder")
    lessons.set_defaults(run=_lessons)
    lessons.add_argument("folder", nargs="?", default="qlib-lessons", help="default: qlib-lessons")
    return parser


def _parameters(settings: Sequence[str]) -> dict[str, Any]:
    parameters = {}
    for setting in settings:
        name, equals, value = setting.partition("=")
        if not equals:
            raise QlibError(f"Write parameters as NAME=VALUE, quoted if need be, not {setting!r}.")
        try:
            parameters[name] = parse_value(value)
        except (RecursionError, ValueError):
            raise QlibError(
                f"The value of {name} has too many digits or nested brackets. Shorten it."
            ) from None
    return parameters


def _inspect(options: argparse.Namespace) -> int:
    from qlib._reports.inspection import inspection

    print(inspection(options.file, _parameters(options.parameter), options.parameter))
    return 0


def _report(options: argparse.Namespace) -> int:
    from qlib._reports.notebooks import open_report, parameter_lines
    from qlib._reports.run import report, report_each

    parameters, data = _parameters(options.parameter), next(iter(options.data), None)
    if options.list_parameters:
        from qlib._reports.choose import choose  # slow to import

        lines = parameter_lines(open_report(options.notebook or choose(data, parameters)))
        print(*(line for name, line in lines.items() if name != "save_to"), sep="\n")
        return 0
    if options.by is not None and not options.data:
        raise QlibError("--by splits a log, so it needs --data.")
    writing = {"output": options.output, "check": options.check}
    verdict = ": the answers are the same, within Monte Carlo error" if options.check else ""
    if len(options.data) <= 1 and options.by is None:
        print(f"{report(options.notebook, data, parameters, **writing)}{verdict}")
        return 0
    table = report_each(options.notebook, options.data, parameters, by=options.by, **writing)
    for row in table.astype(object).fillna("").itertuples():
        if row.error:
            print(f"qlib: {row.data} {row.queue}".rstrip() + f": {row.error}", file=sys.stderr)
        else:
            print(row.page + verdict)
    return int(table["error"].notna().any())


def _lessons(options: argparse.Namespace) -> int:
    from qlib._reports.notebooks import copy_notebooks

    print(f"Copied {copy_notebooks(options.folder)} files to {options.folder}")
    return 0
