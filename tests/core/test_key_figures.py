"""Key figures agree within Monte Carlo error, and only then."""

import json
import math

import numpy as np
import pytest
import xarray as xr

from qlib import Estimate, QlibError, show
from qlib._core.key_figures import MIME_TYPE, as_figure, moved, recorded, to_json


def draws(seed, factor=1.0):
    """A correlated chain, whose mean has a larger error than its length suggests."""
    noise = np.random.default_rng(seed).normal(size=(4, 1019))
    smooth = np.array([np.convolve(row, np.ones(20) / 20, "valid") for row in noise])
    return {"rate": as_figure("rate", xr.DataArray(factor * (5 + smooth), dims=["chain", "draw"]))}


def test_another_seed_passes_and_five_percent_does_not():
    assert all(moved(draws(0), draws(seed)).empty for seed in range(1, 30))
    assert list(moved(draws(0), draws(1, 1.05)).index) == ["rate"]


def test_exact_figures_text_and_infinities_survive_a_notebook():
    given = {
        "rows": 3,
        "family": "gamma",
        "wait": math.inf,
        "none": math.nan,
        "e": Estimate(1, 0.1),
    }
    figures = {name: as_figure(name, value) for name, value in given.items()}
    stored = json.loads(json.dumps(to_json(figures), allow_nan=False))
    assert moved(figures, recorded([{"data": {MIME_TYPE: stored}}])).empty
    other = {"rows": Estimate(4, 0), "family": "uniform", "wait": Estimate(9, 1), "new": "x"}
    assert set(moved(figures, other).index) == {*given, "new"}


def test_an_array_is_no_key_figure():
    with pytest.raises(QlibError, match="draws of one quantity"):
        as_figure("rates", xr.DataArray(np.ones((10, 2)), dims=["draw", "state"]))


@pytest.mark.parametrize("value", [2.0, [2.0], [1, 2, 3], [1, 9], [1, "2"], [[1, 2], [1, 2]], "12"])
def test_a_list_must_have_its_length_and_its_range(value):
    show.ranges({"rates": [1, 2.5]}, rates=(0.5, 5.0, 2))
    with pytest.raises(QlibError, match=r"rates: a list of 2 values from 0\.5 to 5"):
        show.ranges({"rates": value}, rates=(0.5, 5.0, 2))


@pytest.mark.parametrize("value", [0, 11, 2.5, "3", None, True, [], [3, 4]])
def test_a_value_outside_a_lessons_range_is_refused(value):
    with pytest.raises(QlibError, match="servers: whole numbers from 1 to 10"):
        show.ranges({"servers": value}, servers=(1, 10))


def test_a_rule_in_words_is_stated_or_enforced(capsys):
    show.ranges({"hours": "9-5"}, hours=("within a day", True))
    assert "within a day" in capsys.readouterr().out
    with pytest.raises(QlibError, match="hours: within a day"):
        show.ranges({"hours": "9-5"}, hours=("within a day", False))


def test_a_failed_claim_stops_ci_and_only_tells_a_reader(monkeypatch, capsys):
    show.verify(True, "Never shown.")
    with pytest.raises(AssertionError, match="They differ"):
        show.verify([True, False], "They differ.")
    monkeypatch.delenv("QLIB_VERIFY")
    show.verify(False, "They differ.")
    said = capsys.readouterr().out
    assert "They differ." in said and "Never" not in said
