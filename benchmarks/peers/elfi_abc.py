"""The M/G/1 posterior by ELFI's approximate Bayesian computation, as a careful user would run it.

It uses ELFI's own vectorised simulator for this queue, the paper's prior, ten equally spaced
quantiles of the log gaps (the shortest and longest among them), and sequential Monte Carlo with an
adaptive distance, which needs no hand-picked thresholds or weights.

Reads {"gaps", "seconds", "seed"} as JSON on standard input. Runs rounds until that many processor
seconds have passed, and prints a JSON list of each round's time, simulations, draws and weights.
Importing ELFI is not timed.
"""

import json
import sys
import time
from functools import partial

import elfi
import numpy as np
from elfi.examples import mg1

POPULATION, BATCH = 1000, 5000
PARAMETERS = ("service_min", "service_range", "arrival_rate")


def simulate(
    shortest: np.ndarray, width: np.ndarray, rate: np.ndarray, **options: object
) -> object:
    return mg1.MG1(shortest, shortest + width, rate, **options)


def log_quantiles(gaps: np.ndarray) -> np.ndarray:
    # Picking from a sort is several times quicker than np.quantile, which would slow ELFI unfairly.
    ranks = np.linspace(0, gaps.shape[1] - 1, 10).round().astype(int)
    return np.log(np.sort(gaps, axis=1)[:, ranks])


def main() -> None:
    task = json.load(sys.stdin)
    gaps, began = np.array(task["gaps"]), time.process_time()
    model = elfi.ElfiModel()
    priors = [
        elfi.Prior("uniform", 0, high, model=model, name=name)
        for name, high in zip(PARAMETERS, (10, 10, 1 / 3), strict=True)
    ]
    queue = elfi.Simulator(partial(simulate, n_obs=len(gaps)), *priors, observed=gaps[None])
    summary = elfi.Summary(log_quantiles, queue, name="quantiles")
    distance = elfi.AdaptiveDistance(summary, name="distance")
    sampler = elfi.AdaptiveDistanceSMC(distance, batch_size=BATCH, seed=task["seed"])
    rounds = []
    while time.process_time() - began < task["seconds"]:
        # Each call carries on from the last population.
        population = sampler.sample(POPULATION, rounds=1, bar=False)
        rounds.append(
            {
                "seconds": time.process_time() - began,
                "simulations": int(population.n_sim),
                "draws": [population.samples[name].tolist() for name in PARAMETERS],
                "weights": population.weights.tolist(),
            }
        )
    print(json.dumps(rounds))


if __name__ == "__main__":
    main()
