"""Slow, plain versions of the model's sums, which share no code with the library."""

import numpy as np
from scipy.linalg import expm

GENERATOR = np.array([[-1 / 60, 1 / 60], [1 / 30, -1 / 30]])
RATES = ((1, 3), (0.3, 0.25), (0.2, 0.6))


def random_model(rng, states):
    generator = rng.lognormal(-1, 1.5, (states, states))
    generator -= np.diag(generator.sum(axis=1))
    return (*rng.lognormal(0, 0.8, (3, states)), generator)


def factors(log, arrive, serve, abandon, generator, opens, closes, marks=()):
    """(time, matrix) for each gap and its event, counting heads straight from the table."""
    arrival, start, end = (
        log[name].fillna(np.inf).to_numpy() for name in ("arrival", "start", "end")
    )
    moments = sorted({t for t in (*arrival, *start, *end, *marks) if opens < t < closes} | {closes})
    for before, now in zip([opens, *moments], moments, strict=False):
        serving = np.sum((start <= before) & (end > before))
        waiting = np.sum((arrival <= before) & (end > before)) - serving
        total = np.add(arrive, serving * np.array(serve) + waiting * np.array(abandon))
        matrix = expm((generator - np.diag(total)) * (now - before))
        if now in arrival:
            matrix = matrix * arrive
        elif now in end[np.isfinite(start)]:
            matrix = matrix * serve * serving
        elif now in end:
            matrix = matrix * abandon * waiting
        yield now, matrix


def log_likelihood(log, arrive, serve, abandon, generator, windows):
    total = 0.0
    for opens, closes in windows:
        weights = np.full(len(generator), 1 / len(generator))
        for _, matrix in factors(log, arrive, serve, abandon, generator, opens, closes):
            weights = weights @ matrix
            total += np.log(weights.sum())
            weights /= weights.sum()
    return total


def dense_generator(arrive, serve, abandon, servers, generator, capacity):
    """The paper's equation 5, with (callers, state) flattened."""
    present = np.arange(capacity + 1)
    lower = np.eye(capacity + 1, k=-1)
    full = (
        np.kron(np.eye(capacity + 1), generator)
        + np.kron(lower.T, np.diag(arrive))
        + np.kron(np.minimum(present, servers)[:, None] * lower, np.diag(serve))
        + np.kron(np.maximum(present - servers, 0)[:, None] * lower, np.diag(abandon))
    )
    return full - np.diag(full.sum(axis=1))
