"""`executor=` on a real Dask cluster of two processes, on loopback."""

import os
import signal
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
from distributed import Client, LocalCluster

import qlib
from qlib import modulated
from qlib.calibration import calibrate
from tests.reports.test_runner import NOTEBOOK


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def log():
    generator = [[-0.02, 0.02], [0.03, -0.03]]
    return modulated.simulate((1, 3), 0.25, 0.4, 8, generator, duration=400, seed=1)


class Saboteur:
    """An executor whose second task is done in full and then lost, with the worker that did it."""

    def __init__(self, client, mark):
        self.executor, self.mark, self.submitted = client.get_executor(pure=False), mark, 0

    def submit(self, function, *arguments):
        def fatal(function, mark, *arguments):
            result = function(*arguments)
            if not Path(mark).exists():
                Path(mark).touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return result

        self.submitted += 1
        task = partial(fatal, function, self.mark) if self.submitted == 2 else function
        return self.executor.submit(task, *arguments)


def test_chains_give_the_local_draws_though_a_worker_is_killed(client, log, tmp_path):
    local = modulated.fit(log, seed=3)
    remote = modulated.fit(log, seed=3, executor=Saboteur(client, tmp_path / "killed"))
    assert (tmp_path / "killed").exists()
    assert remote.posterior.identical(local.posterior)


def test_comparison_gives_the_local_table(client, log):
    remote = modulated.compare(log, [1, 2], seed=3, executor=client.get_executor(pure=False))
    pd.testing.assert_frame_equal(remote, modulated.compare(log, [1, 2], seed=3), check_exact=True)


@pytest.mark.parametrize(
    "package", ["modulated", "mg1", "discrete", "station", "network", "planning"]
)
def test_calibration_gives_the_local_ranks(client, package):
    name = next(name for name in qlib.calibration.samplers() if name.startswith(package))
    local = calibrate(name, 4, seed=1)
    remote = calibrate(name, 4, seed=1, executor=client.get_executor(pure=False))
    assert remote.ranks.equals(local.ranks)


def test_a_bad_file_in_a_batch_loses_no_other_report(client, log, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("tiny.py").write_text(NOTEBOOK)
    log.to_csv("good.csv", index=False)
    executor = client.get_executor(pure=False)
    table = qlib.report_each("tiny.py", ["missing.csv", "good.csv"], executor=executor)
    assert "missing.csv" in table.loc[0, "error"]
    assert f"{len(log)} rows" in Path(table.loc[1, "page"]).read_text("utf-8")
