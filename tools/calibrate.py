"""Calibrate every sampler (or those named), and check that each wrong one is caught."""

import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor

from qlib.calibration import calibrate, samplers

# With some twenty samplers, a right one falls below this in about one run in fifty.
THRESHOLD = 0.001


def main(replicates: int, prefixes: tuple[str, ...]) -> int:
    wrong, failures = samplers(wrong=True), 0
    print(f"{'sampler':40}{'p-value':>9}  verdict ({replicates} replicates)")
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for name in [*samplers(), *wrong]:
            if not name.startswith(prefixes or ""):
                continue
            began = time.perf_counter()
            p_value = calibrate(name, replicates, seed=2, executor=pool).p_value
            uneven = p_value < THRESHOLD
            verdicts = (
                ("NOT CAUGHT", "caught") if name in wrong else ("calibrated", "MISCALIBRATED")
            )
            failures += uneven != (name in wrong)
            elapsed = time.perf_counter() - began
            print(f"{name:40}{p_value:9.2g}  {verdicts[uneven]}, {elapsed:.0f} s", flush=True)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]), tuple(sys.argv[2:])))
