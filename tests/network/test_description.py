from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qlib import QlibError, network
from qlib.network import Network
from tests.network.reference import random_description

FIXTURE = Path(__file__).with_name("clinic-v1.toml")
PLAIN = {"stations": [1, 2], "entry": 1, "routes": {1: 2, 2: "exit"}}
NAMED = {"service_rate": {1: "a", 2: "b"}, "parameters": ["a", "b"]}


def test_a_version_1_file_still_opens_and_means_the_same():
    clinic = network.read_network(FIXTURE)
    assert clinic.stations == ["reception", "nurse", "doctor", "lab"]
    assert clinic.classes == ["walk-in", "urgent", "tested"]
    layout = clinic._layout
    assert layout.servers[:3].tolist() == [1, 2, 1]
    assert layout.ordered.tolist() == [True, True, False, False]
    assert (layout.arrival_node >= 0).tolist() == [True, True, False]
    known = {parameter.name: parameter for parameter in layout.parameters}
    desk = known["service rate 'desk'"]
    assert (desk.shape, desk.rate, desk.lower, desk.upper) == (2, 0.1, 5, 60)
    assert known["arrival rate of class urgent"].value == 0.5
    assert known["probability 'needs_test'"].shape == 2
    assert [[layout.parameters[index].name for index in pair] for pair in layout.order] == [
        ["service rate 'long_visit'", "service rate 'short_visit'"]
    ]


@given(st.integers(0, 2**32))
def test_a_saved_network_reads_back(tmp_path_factory, seed):
    path = tmp_path_factory.mktemp("network") / "saved.toml"
    net = Network(**random_description(np.random.default_rng(seed)))
    net.save(path)
    assert network.read_network(path) == net


@pytest.mark.parametrize(
    "net",
    [
        network.tandem(),
        network.bottleneck(),
        network.feedback(3),
        network.feedback(['say "when"', "café\nbar", "$x$"]),
        network.read_network(FIXTURE),
        Network(["$a^$"], entry="$a^$", routes={"$a^$": ["$a^$", "exit"]}),
    ],
)
def test_networks_save_and_draw(net, tmp_path):
    net.save(tmp_path / "net.toml")
    assert network.read_network(tmp_path / "net.toml") == net == Network(**net.to_dict())
    figure = net.plot()
    figure.canvas.draw()
    boxes = [text for text in figure.axes[0].texts if "\n" in text.get_text()]
    assert len(boxes) == len(net.stations)
    plt.close(figure)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"routes": {1: {2: 0.5, "exit": 0.4}, 2: "exit"}}, "station 1 sum to 0.9, not to one"),
        ({"routes": {1: {2: 1, "exit": "?"}, 2: "exit"}}, "nothing for the unknown"),
        ({"routes": {1: {2: 1.5}, 2: "exit"}}, "between 0 and 1"),
        ({"routes": {1: 2, 2: 1}}, "no way out"),
        ({"routes": {1: 3, 2: "exit"}}, "Unknown station '3'"),
        ({"routes": {1: 2, 2: "exit", 7: 1}}, "Unknown station '7'"),
        ({"routes": {1: "2 as vip", 2: "exit"}}, "Unknown class 'vip'"),
        ({"routes": {1: 2}}, "no route on"),
        ({"routes": {1: "exit"}}, "No task can reach station 2"),
        ({"routes": [1, 2]}, "expected a table"),
        ({"entry": None}, "No task can get in"),
        ({"entry": "exit"}, "enters at the exit"),
        ({"stations": []}, "at least one station"),
        ({"stations": [1, 2, "1"]}, "twice"),
        ({"stations": [1, 2, "exit"]}, "cannot be named"),
        ({"stations": {1: {"discipline": "lifo"}, 2: {}}}, "Unknown discipline"),
        ({"stations": {1: {"server": 2}, 2: {}}}, "Did you mean 'servers'"),
        ({"stations": {1: {"servers": 0}, 2: {}}}, "at least 1"),
        ({"service_rate": {1: -1}}, "positive"),
        ({"service_rate": {1: None}}, "not of None"),
        ({"service_rate": {1: "0.5"}}, "not a number"),
        ({"service_rate": {1: {"lower": 2, "upper": 1}}}, "bounds"),
        ({"parameters": ["spare"]}, "Nothing uses"),
        ({**NAMED, "order": ["a", "b"]}, "list of lists"),
        ({**NAMED, "order": [["a", "b", "a"]]}, "circle"),
        ({**NAMED, "arrival_rate": "a"}, "both arrival rate and service rate"),
        (
            {**NAMED, "parameters": {"a": {"lower": 2}, "b": {"upper": 1}}, "order": [["a", "b"]]},
            "bounds and order",
        ),
        ({"routes": {1: {2: {"lower": 0.6}, "exit": {"lower": 0.6}}, 2: "exit"}}, "Widen"),
        (
            {
                "routes": {1: {2: "p", "exit": "?"}, 2: {1: "p", 2: 0.1, "exit": "?"}},
                "parameters": ["p"],
            },
            "same fixed total",
        ),
    ],
)
def test_a_bad_description_is_explained(change, message):
    with pytest.raises(QlibError, match=message):
        Network(**{**PLAIN, **change})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"stations = [1]", "version = 1"),
        (b"version = 2", "Upgrade qlib"),
        (b"version = ", "not a TOML file"),
        (b"\xff\xfe\x00", "not a TOML file"),
        (b"version = 1\nstation = [1]", "Did you mean 'stations'"),
        (None, "Cannot read"),
    ],
)
def test_a_bad_file_is_explained(tmp_path, text, message):
    if text is not None:
        (tmp_path / "net.toml").write_bytes(text)
    with pytest.raises(QlibError, match=message):
        network.read_network(tmp_path / "net.toml")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"service_rate": 1, "routing_probability": None}, "probability of 'exit'.* is unknown"),
        ({"service_rate": [1, 2, 3]}, "array of shape"),
        ({"service_rate": {3: 1}}, "Unknown station"),
        ({"service_rate": [[1, 2], [3, 4]]}, "shared"),
        ({"service_rate": 0}, "positive"),
        ({"service_rate": 1, "routing_probability": 0.6}, "sum to one"),
        ({"service_rate": 1, "entry_probability": 0.5}, "no such entry_probability"),
        ({"service_rate": 1, "duration": 4}, "either"),
    ],
)
def test_bad_values_are_explained(values, message):
    given = {"arrival_rate": 1, "routing_probability": 0.5, "customers": 3, **values}
    with pytest.raises(QlibError, match=message):
        network.simulate(network.feedback(2), **given)
