"""A chain with a known posterior, for testing the shared parts without any model."""

import numpy as np

import qlib
from qlib._core.checks import finish
from qlib._core.fit import labelled
from qlib._inference.chains import run_chains


class Autoregression:
    """Two standard normals, each with lag-one correlation `memory`."""

    def __init__(self, rng, memory=0.0):
        self.rng, self.memory, self.value = rng, memory, np.zeros(2)

    def warm_up(self):
        self.value = self.rng.normal(size=2)

    def advance(self, steps):
        draws = self.rng.normal(size=(steps, 2)) * np.sqrt(1 - self.memory**2)
        for draw in draws:
            draw += self.memory * self.value
            self.value = draw.copy()
        return {"x": draws}


def run(make_chain=Autoregression, **options):
    defaults = {"draws": 1000, "chains": 4, "seed": 1, "progress": False, "executor": None}
    return run_chains(make_chain, label="toy", **defaults | options)


def toy_fit(make_chain=Autoregression, labels=("a", "b"), **options):
    posterior = labelled(run(make_chain, **options).draws, {"x": ["side"]}, {"side": list(labels)})
    return finish(qlib.Fit("toy", posterior, info={"method": "toy", "seed": 1}))
