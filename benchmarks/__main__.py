"""Run the benchmarks (all, or those of the packages named) and print one table."""

import multiprocessing
import os
import platform
import sys
import traceback
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from pathlib import Path

from benchmarks.measure import Row, run_group
from qlib.show import number

PACKAGES = (
    "core",
    "logs",
    "modulated",
    "mg1",
    "discrete",
    "station",
    "network",
    "forecast",
    "planning",
    "reports",
)


def line(package: str, row: Row, peak: float) -> str:
    target = ""
    if row.at_most is not None:
        target = f"≤ {row.at_most:,.4g}: {'met' if row.value <= row.at_most else '**missed**'}"
    if row.at_least is not None:
        target = f"≥ {row.at_least:,.4g}: {'met' if row.value >= row.at_least else '**missed**'}"
    growth = "" if row.ten_times is None else f"{row.ten_times:.1f}"
    cells = (package, row.what, f"{number(row.value)} {row.unit}", target, growth, f"{peak:,.0f}")
    return f"| {' | '.join(cells)} |"


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (text.partition(":")[2].strip() for text in lines if text.startswith("model name"))
    return next(names, platform.processor())


def main(packages: list[str]) -> int:
    lines, failed = [], 0
    for package in packages or PACKAGES:
        module = import_module(f"benchmarks.{package}")
        for group in getattr(module, "GROUPS", None) or [module.rows]:
            print(f"measuring {package}.{group.__name__}", file=sys.stderr, flush=True)
            # A process for each group, so that its peak memory is its own.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                try:
                    rows, peak = pool.submit(run_group, group).result()
                    lines += [line(package, row, peak) for row in rows]
                except Exception:
                    traceback.print_exc()
                    lines.append(f"| {package} | {group.__name__} | **failed** | | | |")
                    failed = 1
    print(f"{processor()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| Part | What | Measured | Target | Cost at 10× size | Peak MB |\n" + "|---" * 6 + "|")
    print(*lines, sep="\n")
    return failed


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
