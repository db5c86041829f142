"""Event logs of cases: pairing starts with completions, and the formats XES and JSON."""

import gzip
import io
import json
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qlib
from qlib import QlibError
from qlib.logs._fold.steps import CLOSES, NEITHER, OPENS, _first_in_first_out
from tests.logs.helper import read
from tests.logs.rows.helper import csv

COLUMNS = ["task", "station", "start", "end", "resource"]


def simulated_steps(cases=30):
    """Each case is cut, polished once or twice, and packed."""
    rng, rows = np.random.default_rng(3), []
    for case in range(cases):
        time = pd.Timestamp("2024-03-13 08:00") + pd.Timedelta(seconds=1000 * case + 7)
        for station in ["Cut", *["Polish"] * rng.integers(1, 3), "Pack"]:
            start = time + pd.Timedelta(seconds=rng.uniform(1, 900)).round("ms")
            time = start + pd.Timedelta(seconds=rng.uniform(1, 900)).round("ms")
            rows.append((f"K{case}", station, start, time, f"R{rng.integers(3)}"))
    steps = pd.DataFrame(rows, columns=COLUMNS).sort_values("start", ignore_index=True)
    return steps.astype({"start": "M8[us]", "end": "M8[us]"})


STEPS = simulated_steps()
EVENTS = STEPS.rename(columns={"end": "complete"}).melt(["task", "station", "resource"])
EVENTS = EVENTS.sort_values("value")


def as_xes(prologue=""):
    lines = [f'<?xml version="1.0"?>{prologue}<log xmlns="http://www.xes-standard.org/">']
    lines += ['<global scope="event"><string key="concept:name" value="__INVALID__"/></global>']
    for task, rows in EVENTS.groupby("task"):
        lines += ["<trace>"]
        for _, station, resource, transition, time in rows.values:
            lines += [
                f'<event><string key="concept:name" value="{station}">'
                '<string key="concept:name" value="a remark on the name"/></string>'
                f'<string key="org:resource" value="{resource}"/>'
                f'<string key="lifecycle:transition" value="{transition.upper()}"/>'
                f'<date key="time:timestamp" value="{time.isoformat()}"/></event>'
            ]
        lines += [f'<string key="concept:name" value="{task}"/></trace>']
    return "\n".join([*lines, "</log>"]).encode()


def headed(table, *names):
    return csv(table.set_axis(names, axis=1)).encode()


XES_NAMES = ["case:concept:name", "concept:name", "org:resource", "lifecycle:transition"]
FILES = {
    "xes": as_xes(),
    "xes, gzipped": gzip.compress(as_xes()),
    "xes as a table": headed(EVENTS, *XES_NAMES, "time:timestamp"),
    "two stamps": headed(
        STEPS, "Case ID", "Activity", "Start Timestamp", "Complete Timestamp", "Resource"
    ),
    "our own names": headed(STEPS, *COLUMNS),
    "German": headed(STEPS, "Fall", "Aktivität", "Beginn", "Ende", "Bearbeiter"),
    "patients": headed(EVENTS, "patient", "handling", "employee", "registration_type", "time"),
    "json": EVENTS.set_axis(["order_id", "step", "worker", "phase", "@timestamp"], axis=1)
    .to_json(orient="records", lines=True, date_format="iso")
    .encode(),
}


@pytest.mark.parametrize("kind", FILES)
def test_each_file_gives_the_same_steps_and_cases(kind):
    pd.testing.assert_frame_equal(qlib.read_steps(io.BytesIO(FILES[kind]))[COLUMNS], STEPS)
    log = qlib.read_log(io.BytesIO(FILES[kind]))
    cases = STEPS.groupby("task").agg(arrival=("start", "min"), end=("end", "max"))
    pd.testing.assert_frame_equal(log.set_index("task")[["arrival", "end"]].sort_index(), cases)
    assert log.attrs["row"] == "step"


def test_xes_is_the_same_in_small_blocks(monkeypatch):
    monkeypatch.setattr("qlib.logs._parse.markup._BLOCK", 997)
    pd.testing.assert_frame_equal(qlib.read_steps(io.BytesIO(as_xes()))[COLUMNS], STEPS)


@pytest.mark.parametrize(
    "change",
    [
        lambda xml: xml.replace('"', "'").replace("=", " = ").encode(),
        lambda xml: re.sub(r"<(/?)(\w)", r"<\1x:\2", xml).replace("xmlns=", "xmlns:x=").encode(),
        lambda xml: xml.replace("<event>", '<!-- <event a="?"> --><event\n>').encode(),
        lambda xml: xml.replace("</trace>", "<![CDATA[<event/>]]></trace><trace/>").encode(),
        lambda xml: re.sub(r'(key="[^"]*") (value="[^"]*")', r'\2 a=">" \1', xml).encode(),
        lambda xml: xml.replace("Cut", "&#67;ut").encode("utf-16"),
    ],
    ids=["quotes", "prefixes", "comments", "literal text", "order", "references"],
)
def test_the_ways_in_which_programs_write_xml(change, monkeypatch):
    monkeypatch.setattr("qlib.logs._parse.markup._BLOCK", 4999)
    steps = qlib.read_steps(io.BytesIO(change(as_xes().decode())))
    pd.testing.assert_frame_equal(steps[COLUMNS], STEPS)


def test_xes_in_the_encoding_that_it_declares():
    xml = as_xes().decode().replace("?>", ' encoding="ISO-8859-1"?>').replace("Cut", "Sägen &amp;")
    assert "Sägen &" in set(qlib.read_steps(io.BytesIO(xml.encode("latin-1")))["station"])


def test_steps_read_twice_are_the_same():
    steps = qlib.read_steps(STEPS)
    again = qlib.read_steps(steps)
    pd.testing.assert_frame_equal(again, steps)
    assert again.attrs == steps.attrs
    assert len(qlib.read_steps(STEPS, where="station:Cut")) == len(qlib.read_log(steps)) == 30


moves = st.tuples(st.integers(0, 2), st.sampled_from([OPENS, CLOSES, NEITHER]))


@given(st.lists(moves, min_size=1, max_size=30))
def test_pairing_agrees_with_a_plain_loop(rows):
    waiting, expected = {0: [], 1: [], 2: []}, set()
    for row, (group, transition) in enumerate(rows):
        if transition == OPENS:
            waiting[group].append(row)
        elif transition == CLOSES and waiting[group]:
            expected.add((waiting[group].pop(0), row))
    group, transition = np.array(rows).T
    assert (
        set(zip(*_first_in_first_out(group, np.arange(len(rows)), transition), strict=True))
        == expected
    )


def test_a_case_whose_last_step_is_open_is_unfinished():
    text = csv(STEPS.assign(end=STEPS["end"].mask(STEPS.index == len(STEPS) - 1)))
    assert read(text)["outcome"].value_counts().to_dict() == {"served": 29, "unfinished": 1}


def test_outcomes_name_the_activities_that_end_a_case():
    text = csv(STEPS.assign(station=STEPS["station"].mask(STEPS.index == len(STEPS) - 1, "Scrap")))
    log = read(text, outcomes="Scrap:abandoned,Cut:ignore")
    assert log["outcome"].value_counts().to_dict() == {"served": 29, "abandoned": 1}
    assert log["arrival"][0] == STEPS["start"][STEPS["station"] == "Polish"].min()


def test_a_mistyped_year_costs_one_step():
    text = csv(STEPS).splitlines()
    text[40] = text[40].replace("2024", "2042")
    steps = qlib.read_steps(io.StringIO("\n".join(text)))
    assert (len(steps), qlib.set_aside(steps)["row"].tolist()) == (len(STEPS) - 1, [41])
    assert read("\n".join(text))["end"].max() == STEPS["end"].max()


def test_a_case_may_be_called_na():
    names = {"K0": "MZ", "K1": "NA", "K2": "NB"}
    assert set(read(csv(STEPS.replace(names)))["task"]) >= set(names.values())


def test_only_what_describes_a_whole_case_is_passed_on():
    log = read(csv(STEPS.assign(Colour=STEPS["task"].str[-1] + "x", Weight=STEPS.index)))
    assert list(log)[4:] == ["task", "Colour"]


@pytest.mark.parametrize(
    "doctype",
    [
        '<!DOCTYPE log [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;&a;">]>',
        '<!DOCTYPE log [<!ENTITY a SYSTEM "other.xml">]>',
    ],
)
def test_entities_are_refused(doctype):
    with pytest.raises(QlibError, match="declares entities"):
        qlib.read_log(io.BytesIO(as_xes(doctype)))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (as_xes()[:-300], "cut short"),
        (gzip.compress(as_xes())[:-300], "cut short"),
        (b"<log><trace/></log>", "no trace with an event"),
        (b'{"a": 1\n{"a": 2\n', "one object on each line"),
    ],
    ids=["xes", "gzip", "empty", "json"],
)
def test_a_damaged_file_is_named(data, message):
    with pytest.raises(QlibError, match=message):
        qlib.read_log(io.BytesIO(data))


def test_a_line_of_json_that_is_cut_short_costs_one_row():
    lines = [json.dumps({"arrival": n, "end": n + 0.5, "tags": [n], "ok": True}) for n in range(20)]
    lines[7] = lines[7][:15]
    log = read("\n".join(lines))
    assert (len(log), qlib.set_aside(log)["row"].tolist(), log["end"][0]) == (19, [8], 0.5)
