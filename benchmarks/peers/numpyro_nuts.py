"""NumPyro's NUTS on the two-state modulated likelihood, with qlib's prior.

Run by an environment of its own, on a file of events that it replaces with its draws. It gets
every fair advantage: the matrix exponential in closed form and vectorised over the gaps, their
product as a balanced tree and not a scan, a chain on each core, and compilation not counted.
"""

import resource
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.infer import MCMC, NUTS, init_to_value

CHAINS, WARM_UP, DRAWS = 2, 300, 1000


def log_likelihood(rates: jax.Array, events: dict) -> jax.Array:
    """`rates` has a row each for arrival, service, abandonment and switching."""
    gap, leave = events["gap"], rates[3]
    total = rates[0] + events["serving"][:, None] * rates[1] + events["waiting"][:, None] * rates[2]
    first, second = -(total + leave).T
    half = (first - second) / 2
    root = jnp.sqrt(half**2 + leave[0] * leave[1])
    odd = -jnp.expm1(-2 * root * gap) / (2 * root)
    even = 1 - odd * root
    left, right = jnp.vstack([rates[:3], jnp.ones((2, 2))])[events["kind"]].T
    entries = jnp.stack(
        [
            (even + half * odd) * left,
            leave[0] * odd * right,
            leave[1] * odd * left,
            (even - half * odd) * right,
        ]
    )
    result = jnp.sum(((first + second) / 2 + root) * gap)
    while entries.shape[1] > 1:
        if entries.shape[1] % 2:
            entries = jnp.hstack([entries, jnp.eye(2).reshape(4, 1)])
        (a, b, c, d), (e, f, g, h) = entries[:, ::2], entries[:, 1::2]
        entries = jnp.stack([a * e + b * g, a * f + b * h, c * e + d * g, c * f + d * h])
        scale = jax.lax.stop_gradient(entries.sum(axis=0))
        entries, result = entries / scale, result + jnp.log(scale).sum()
    return result + jnp.log(entries.sum() / 2)


def main(path: str) -> None:
    numpyro.set_host_device_count(CHAINS)
    numpyro.enable_x64()
    events = dict(np.load(path))
    shape, rate = events["gammas"].T[:, :, None] * np.ones(2)

    def model() -> None:
        rates = numpyro.sample("rates", distributions.Gamma(shape, rate))
        numpyro.factor("events", log_likelihood(rates, events))

    start = shape / rate * np.array([[0.6, 1.4], [1, 1], [1, 1], [1, 1]])
    sampler = NUTS(model, init_strategy=init_to_value(values={"rates": start}))

    def chain(key: jax.Array) -> jax.Array:
        mcmc = MCMC(sampler, num_warmup=WARM_UP, num_samples=DRAWS, progress_bar=False)
        mcmc.run(key)
        return mcmc.get_samples()["rates"]

    keys = jax.random.split(jax.random.PRNGKey(1), CHAINS)
    compiled = jax.pmap(chain).lower(keys).compile()
    began = time.perf_counter()
    draws = np.asarray(compiled(keys))
    elapsed = time.perf_counter() - began
    ordered = np.take_along_axis(draws, np.argsort(draws[:, :, :1], axis=-1), axis=-1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    np.savez(path, draws=ordered.reshape(CHAINS, DRAWS, 8), seconds=elapsed, megabytes=megabytes)


if __name__ == "__main__":
    main(sys.argv[1])
