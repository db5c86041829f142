import _thread
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from scipy import special, stats
from threadpoolctl import threadpool_info, threadpool_limits

import qlib
from qlib._core.diagnostics import ess_and_r_hat
from qlib._core.fit import spread_draws
from qlib._core.tasks import checkpoint, map_tasks
from qlib._inference.evidence import bridge_sampling
from tests.toys import Autoregression, run, toy_fit


def test_one_seed_gives_one_result_however_the_work_is_cut(monkeypatch):
    expected = run().draws["x"]
    monkeypatch.setattr("qlib._inference.chains._CHUNK_SECONDS", 0)
    with ThreadPoolExecutor(1) as executor:
        np.testing.assert_array_equal(run(executor=executor).draws["x"], expected)
    assert not np.array_equal(expected[0], expected[1])
    assert not np.array_equal(run(seed=2).draws["x"], expected)


def test_a_seed_that_was_not_given_is_recorded():
    first = run(seed=None, draws=10)
    np.testing.assert_array_equal(run(seed=first.seed, draws=10).draws["x"], first.draws["x"])


def test_chains_run_on_until_they_have_converged():
    draws = run(partial(Autoregression, memory=0.8), draws=None).draws["x"]
    assert 1000 < draws.shape[1] < 16_000
    assert ess_and_r_hat(draws)[0].min() >= 1000


def test_a_thinned_run_grows_until_the_draws_that_it_keeps_have_converged():
    slow = partial(Autoregression, memory=0.8)
    draws = run(slow, draws=None, first=500, thin=True).draws["x"]
    assert draws.shape == (4, 500, 2)
    assert ess_and_r_hat(draws)[0].min() >= 1000  # 500 in a row would have 2000 / 9
    assert run(slow, draws=700, first=500, thin=True).draws["x"].shape == (4, 700, 2)


def test_chains_that_have_not_mixed_say_so():
    with pytest.warns(qlib.QlibWarning, match="not mixed for x"):
        fit = toy_fit(partial(Autoregression, memory=0.995))
    assert not fit.converged
    assert "raise `draws`" in fit.notes[0]
    assert toy_fit().converged


@pytest.mark.parametrize("stop", [_thread.interrupt_main, lambda: 1 / 0])
def test_ctrl_c_or_an_error_stops_the_other_tasks(stop):
    finished, started = [], threading.Event()

    def task(number):
        if number == 0:
            started.wait(1)
            stop()
        started.set()
        for _ in range(3000):
            checkpoint()
            time.sleep(0.01)
        finished.append(number)

    # A job started in the background inherits an ignored Ctrl-C.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises((KeyboardInterrupt, ZeroDivisionError)):
        map_tasks(task, range(6), label="waiting")
    signal.signal(signal.SIGINT, handler)
    assert finished == []


def test_a_task_within_a_task_gets_the_idle_threads_and_no_more(monkeypatch):
    monkeypatch.setattr("qlib._core.tasks.cores", lambda: 2)
    meeting = threading.Barrier(2, timeout=60)

    def inner(number):
        meeting.wait()  # which two threads must reach together
        return number, threading.get_ident()

    (found,) = map_tasks(partial(map_tasks, inner, label="inner"), [range(6)], label="outer")
    numbers, threads = zip(*found, strict=True)
    assert numbers == tuple(range(6))
    assert len(set(threads)) == 2


def test_long_work_shows_progress(monkeypatch, capsys):
    monkeypatch.delenv("QLIB_PROGRESS")
    map_tasks(time.sleep, [1.3], label="napping")
    assert "napping" in capsys.readouterr().err


def test_summary_probability_and_correlation_of_known_normals():
    fit = toy_fit()
    row = fit.summary(level=0.8).loc["x[b]"]
    assert abs(row["mean"]) < 4 / np.sqrt(4000)
    assert row["upper"] == pytest.approx(stats.norm.ppf(0.9), abs=4 * 1.71 / np.sqrt(4000))
    value, error = fit.probability(fit["x[a]"] > fit["x[b]"] + 1)
    assert abs(value - stats.norm.sf(1 / np.sqrt(2))) < 4 * error < 0.04
    assert abs(fit.correlation().loc["x[a]", "x[b]"]) < 4 / np.sqrt(4000)
    np.testing.assert_array_equal(spread_draws(fit, 4)["x"], fit["x"].isel(draw=0))
    with pytest.raises(qlib.QlibError, match="true or false in each draw"):
        fit.probability(fit["x"] > 0)
    with pytest.raises(qlib.QlibError, match=r"Did you mean 'x\[a\]'"):
        fit["x[a"]


@pytest.mark.parametrize("kind", ["density", "trace"])
def test_a_users_label_is_drawn_as_text(kind):
    figure = toy_fit(labels=("$\\nonsense$", "b")).plot(kind=kind, truth={"x": [0, 0]})
    figure.canvas.draw()
    assert len(figure.axes[0].get_legend().get_texts()) == 3


def test_bridge_sampling_finds_a_skewed_densitys_constant_with_an_honest_error():
    def log_density(x):
        return np.sum(2 * x - np.exp(x), axis=1)

    scores = []
    for rng in np.random.default_rng(1).spawn(40):
        value, error = bridge_sampling(log_density, np.log(rng.gamma(2, size=(4, 300, 3))), rng)
        scores.append((value - 3 * special.gammaln(2)) / error)
    assert stats.kstest(scores, "norm").pvalue > 1e-4


def test_tasks_do_their_linear_algebra_on_one_thread_and_then_give_the_rest_back():
    def threads(_=None):
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before = threads()
        assert map_tasks(threads, range(4), label="counting") == [{1}] * 4
        assert threads() == before
