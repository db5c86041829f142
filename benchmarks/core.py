"""How long a new process takes to get going."""

import subprocess
import sys
from collections.abc import Iterator

from benchmarks.measure import Row, seconds

FIRST_FIT = (
    "from qlib import modulated as m; "
    "m.fit(m.simulate(2, 1, 1, 3, duration=500, seed=1), 1, seed=1, progress=False)"
)


def start_up() -> Iterator[Row]:
    def python(code: str) -> float:
        return seconds(lambda: subprocess.run([sys.executable, "-c", code], check=True))

    yield Row("Start Python and `import qlib`", python("import qlib"), "s", at_most=1)
    yield Row("Start Python, simulate and fit, with kernels on disk", python(FIRST_FIT), "s")


GROUPS = [start_up]
