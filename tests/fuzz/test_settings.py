"""Any layout, network file or parameter on the command line gives a result or a `QlibError`."""

import copy
import io
import json
import tomllib
from pathlib import Path

import qlib
from qlib._cli import _parameters
from qlib.logs._layout import FOLDER
from qlib.network import read_network
from tests.fuzz.helper import ODD_VALUES, ODD_WORDS, damaged, seeded, survives

TESTS = Path(__file__).parents[1]
EXPORTS = {
    "3cx": "calls/3cx_legs.csv",
    "asterisk-queue-log": "calls/queue_log_raw.csv",
    "avaya-cms": "calls/avaya_interval.csv",
    "cisco-uccx": "calls/uccx_detail.csv",
    "jmeter": "flows/loadtest.jtl",
    "slurm": "flows/sacct_steps.csv",
    "xes": "flows/log.xes",
}
REQUESTS = b'127.0.0.1 - - [13/Mar/2024:09:00:01 +0000] "GET / HTTP/1.1" 200 5 "-" "-" 0.2\n' * 3


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{as_toml(k)} = {as_toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    return (
        repr(value)
        if isinstance(value, float)
        else json.dumps(value or (value is not None and value))
    )


def with_odd_value(document, rng):
    """A valid TOML document in which one value, at any depth, is replaced, renamed or removed."""
    top = holder = tomllib.loads(document.decode())
    while True:
        key = rng.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
        if not (holder[key] and isinstance(holder[key], dict | list) and rng.random() < 0.75):
            break
        holder = holder[key]
    old = holder.pop(key)
    if (action := rng.random()) < 0.7:
        new = copy.deepcopy(rng.choice(ODD_VALUES + ODD_WORDS[:30]))
        holder.update({key: new}) if isinstance(holder, dict) else holder.insert(key, new)
    elif action < 0.85 and isinstance(holder, dict):
        holder[rng.choice(ODD_WORDS)] = old
    return "\n".join(f"{as_toml(key)} = {as_toml(value)}" for key, value in top.items()).encode()


def spoilt(document, rng):
    return rng.choice([damaged, with_odd_value, with_odd_value])(document, rng)


def test_damaged_layouts(tmp_path):
    def read(given):
        name, document = given
        (tmp_path / "mine.toml").write_bytes(document)
        data = (TESTS / "logs/rows" / EXPORTS[name]).read_bytes() if name in EXPORTS else REQUESTS
        qlib.read_log(io.BytesIO(data), layout=tmp_path / "mine.toml")

    def layout(rng):
        name = rng.choice([*EXPORTS, "nginx"])
        return name, spoilt((FOLDER / f"{name}.toml").read_bytes(), rng)

    survives(read, map(layout, seeded("layouts", 100)))


def test_damaged_network_files(tmp_path):
    def read(document):
        (tmp_path / "network.toml").write_bytes(document)
        read_network(tmp_path / "network.toml")

    clinic = (TESTS / "network" / "clinic-v1.toml").read_bytes()
    nested = b"entry = " + b"[" * 5000 + b"]" * 5000
    survives(read, [nested, *(spoilt(clinic, rng) for rng in seeded("networks", 400))])


def test_any_parameter_on_the_command_line():
    pieces = [*ODD_WORDS, *'[](){},:"=', "1", "a", "[" * 3000, "]" * 3000, "9" * 5000, "\udcff"]

    def setting(rng):
        return "name=" + "".join(rng.choices(pieces, k=rng.randint(1, 4)))

    hard = ["a=" + "[" * 3000 + "]" * 3000, "a=" + "(" * 3000 + ")" * 3000, "a=" + "9" * 5000]
    settings = [*hard, *map(setting, seeded("parameters", 2000))]
    survives(lambda text: json.dumps(_parameters([text])), settings)
