"""How often the checks of `qlib.discrete` fail a true model, and what they cost.

Run as `python -m benchmarks.studies.slots_checks [FITS]`.
"""

import sys
import time
import warnings

import numpy as np

import qlib
from qlib import discrete
from qlib._core.notes import misfits

# The arrival rate, service probability, servers, arrivals and slots, and any other options.
QUEUES = {
    "one server, 240 slots": (0.3, 0.4, 1, "bernoulli", 240, {}),
    "one server at a load of 0.95, 5,000 slots": (0.19, 0.2, 1, "bernoulli", 5000, {}),
    "10 beds, a week of half hours": (1.69, 0.19, 10, "poisson", 336, {}),
    "early arrivals, room for 6": (
        0.9,
        0.3,
        3,
        "poisson",
        1000,
        {"timing": "early", "capacity": 6},
    ),
    "100 servers, 2,000 slots": (9.0, 0.1, 100, "poisson", 2000, {}),
}


def study(fits: int) -> None:
    print("| Simulated queue | Fits with a misfit | Checks over the rest of a fit |\n|---|---|---|")
    for name, (rate, prob, servers, arrivals, slots, options) in QUEUES.items():
        alarms, seconds = 0, np.zeros((fits, 2))
        for seed in range(fits):
            log = discrete.simulate(
                rate, prob, servers, arrivals, slots=slots, seed=seed, **options
            )
            log = qlib.read_log(log)
            begun = time.process_time()
            fit = discrete.fit(log, 1, servers, arrivals, seed=seed, check=False, **options)
            fitted = time.process_time()
            alarms += bool(misfits(discrete.check(fit).notes))
            seconds[seed] = fitted - begun, time.process_time() - fitted
        fitting, checking = np.median(seconds, axis=0)
        print(f"| {name} | {alarms} of {fits} | {checking / fitting:.2f} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", qlib.QlibWarning)
    study(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
