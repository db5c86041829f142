"""The same simulated calls, written as each system writes them, read back as the same calls."""

import json
import re
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qlib
from qlib import QlibError
from qlib.logs._layout import Layout, shipped
from tests.logs.helper import read, same
from tests.logs.rows.helper import (
    ARRIVAL,
    END,
    HANDLING,
    HOLD,
    LEFT,
    LOG,
    NUMBER,
    START,
    TALK,
    WAIT,
    WRAP,
    clock,
    csv,
    events,
    later,
    unix,
)

PAGE = Path(__file__).parents[3] / "docs/layouts.md"
CALLED = later(ARRIVAL, -12)  # Twelve seconds in a menu come first.
RING = np.minimum(WAIT, 3) * ~LEFT


def three_cx(*, with_ids):
    """Newest first: a menu with a name of its own, the queue, and then the agent."""
    call = {"Call ID": NUMBER.map("c{}".format)} if with_ids else {}
    call["From" if with_ids else "Caller ID"] = 5550100 + NUMBER
    queued = WAIT - RING
    legs = [
        (CALLED, "Acme Ltd (801)", "Answered", 0 * WAIT, 12 + 0 * WAIT),
        (ARRIVAL, "Help (800)", np.where(LEFT, "Unanswered", "Waiting"), 0 * WAIT, queued),
        (later(START, -RING), "Desk (101)", "Answered", RING, HANDLING),
    ]
    tables = [
        {"Call Time": time, **call, "To": to, "Status": status}
        | {"Ringing": clock(ring), "Talking": clock(talk)}
        for time, to, status, ring, talk in legs
    ]
    table = pd.concat(map(pd.DataFrame, tables)).dropna().sort_values("Call Time", ascending=False)
    return csv(table) + f"Totals,{len(table)}\n"


def queue_log():
    table = events(["ENTERQUEUE", "CONNECT", "COMPLETEAGENT", "ABANDON"])
    lines = [
        f"{time}|17103204{who}.5|help|{'SIP/7' if event == 'CONNECT' else 'NONE'}|{event}|1|2"
        for who, event, time in zip(
            table["Call ID"], table["Event"], unix(table["Time"]), strict=True
        )
    ]
    return "\n".join(["1710320000|NONE|NONE|NONE|QUEUESTART|", *lines])


def call_detail_records():
    cells = ["", "5550100", "800", "from-trunk", '"A, B" <5550100>', "SIP/trunk-1"]
    cells += [np.where(LEFT, "", "SIP/7-2"), "Queue", "help,t", ARRIVAL, START, END]
    cells += [WAIT + HANDLING, HANDLING, np.where(LEFT, "NO ANSWER", "ANSWERED"), "DOCUMENTATION"]
    return csv(dict(enumerate([*cells, NUMBER.map("1710320400.{}".format), ""])), header=False)


CONNECT = {
    "Contact ID": NUMBER,
    "Initiation timestamp": CALLED,
    "Queue": "Help",
    "Initiation method": "Inbound",
    "Enqueue timestamp": ARRIVAL,
    "Connected to agent timestamp": START,
    "Disconnect timestamp": later(END, -WRAP),
    "ACW end timestamp": END.mask(LEFT),
}


def contact_records():
    def stamp(time):
        return None if pd.isna(time) else time.isoformat()

    return "\n".join(
        json.dumps(
            {
                "ContactId": number,
                "InitiationTimestamp": stamp(called),
                "DisconnectTimestamp": stamp(gone),
                "Queue": {"Name": queue, "EnqueueTimestamp": stamp(arrival)},
                "Agent": stamp(start)
                and {
                    "ConnectedToAgentTimestamp": stamp(start),
                    "AfterContactWorkEndTimestamp": stamp(end),
                },
            }
        )
        for number, called, queue, _, arrival, start, gone, end in pd.DataFrame(CONNECT).values
    )


FIVE9 = {
    "CALL ID": NUMBER,
    "TIMESTAMP": CALLED.dt.strftime("%a, %d %b %Y %H:%M:%S"),
    "CALL TYPE": "Inbound",
    "DISPOSITION": "Billing question",
    "CALL TIME": clock(12 + WAIT + TALK + HOLD),
    "IVR TIME": "00:00:12",
    "QUEUE WAIT TIME": clock(WAIT - RING),
    "RING TIME": clock(RING),
    "TALK TIME": clock(TALK + HOLD),
    "HOLD TIME": clock(HOLD),
    "AFTER CALL WORK TIME": clock(WRAP),
    "ABANDONED": LEFT * 1,
}
GENESYS = {"Date": CALLED, "Direction": "Inbound", "Abandoned": np.where(LEFT, "YES", "NO")}
GENESYS |= {"Total IVR": 12_000, "Total Queue": WAIT * 1000, "Total Talk": TALK * 1000}
GENESYS |= {"Total Hold": HOLD * 1000, "Total ACW": WRAP * 1000}
UCCX = {
    "Node ID - Session ID - Sequence No": NUMBER.map("1-4000{}-0".format),
    "Call Start Time": ARRIVAL,
    "Contact Disposition": 2 - LEFT,
    "CSQ Names": np.where(LEFT, "Help", "Help*"),
    "Queue Time": clock(WAIT - RING),
    "Ring Time": clock(RING),
    "Talk Time": clock(TALK + HOLD),
    "Work Time": clock(WRAP),
}
ZENDESK = {"created_at": CALLED, "direction": "inbound", "ivr_time_spent": 12, "wait_time": WAIT}
ZENDESK |= {"completion_status": np.where(LEFT, "abandoned_in_queue", "completed")}
ZENDESK |= {"talk_time": TALK, "hold_time": HOLD, "wrap_up_time": WRAP}
SLURM = {"JobID": NUMBER.astype(str), "Submit": ARRIVAL.map(pd.Timestamp.isoformat)}
SLURM |= {"Start": START.dt.strftime("%Y-%m-%dT%H:%M:%S").mask(LEFT, "None")}
SLURM |= {"End": END.map(pd.Timestamp.isoformat), "Elapsed": clock(HANDLING)}
SLURM |= {"State": np.where(LEFT, "CANCELLED by 7", "FAILED")}


def ruled(table):
    rows = [list(table), ["-" * 20] * len(table), *pd.DataFrame(table).values]
    return "\n".join("".join(f"{cell:>20} " for cell in row) for row in rows)


def first(table, **changes):
    """The table's first served row, changed."""
    return pd.DataFrame(table)[~LEFT].head(1).assign(**changes)


EXPORTS = {
    "3cx with identifiers": three_cx(with_ids=True),
    "3cx without": three_cx(with_ids=False),
    "amazon-connect": csv(CONNECT, first(CONNECT, **{"Initiation method": "Outbound"})),
    "amazon-connect records": contact_records(),
    "asterisk-cdr": call_detail_records(),
    "asterisk-queue-log": queue_log(),
    "asterisk-queue-log with a header": "When|Which|Line|Who|What|A|B\n"
    + queue_log().split("\n", 1)[1],
    "cisco-uccx": csv(UCCX, first(UCCX, **{"Talk Time": "00:00:00", "Work Time": ""})),
    "five9": csv(FIVE9, first(FIVE9, **{"CALL TYPE": "Manual"})),
    "genesys": csv(GENESYS, first(GENESYS, Direction="Outbound")),
    "slurm": csv(SLURM, first(SLURM, JobID="0.batch"), sep="|"),
    "slurm in columns": ruled(SLURM),
    "zendesk-talk": csv(ZENDESK, first(ZENDESK, completion_status="abandoned_in_ivr")),
    "zendesk-talk as it comes": '{"count": 80, "calls": '
    + pd.DataFrame(ZENDESK).to_json(orient="records", date_format="iso")
    + "}",
}


@pytest.mark.parametrize("export", EXPORTS)
def test_each_export_gives_the_same_calls(export):
    log = read(EXPORTS[export])
    assert log.attrs["layout"] == export.split()[0]
    assert "queue" not in log
    same(log, LOG)


@pytest.mark.parametrize("export", ["five9", "asterisk-cdr", "asterisk-queue-log with a header"])
def test_a_layout_by_name(export):
    same(read(EXPORTS[export], layout=export.split()[0].upper()), LOG)


def test_a_busy_member_of_a_queue_does_not_end_the_call():
    tried = {"uniqueid": NUMBER, "lastapp": "Queue", "dstchannel": "SIP/7", "calldate": ARRIVAL}
    busy = tried | {"duration": WAIT, "billsec": 0, "disposition": "BUSY"}
    answered = tried | {"calldate": START, "duration": HANDLING, "billsec": HANDLING}
    same(read(csv(busy, pd.DataFrame(answered | {"disposition": "ANSWERED"})[~LEFT])), LOG)


def test_a_contact_search_with_no_time_of_answer():
    names = ["Contact ID", "Initiation timestamp", "Queue", "Disconnect timestamp"]
    log = read(csv({name: CONNECT[name] for name in names} | {"Agent": np.where(LEFT, "", "jo")}))
    assert log["outcome"].equals(LOG["outcome"])


def test_a_log_in_the_w3c_format():
    table = {"date": END.dt.date, "time": END.dt.time, "time-taken": WAIT + HANDLING}
    log = read("#Version: 1.0\n#Fields: " + csv(table, sep=" "), duration_unit="s")
    assert log["arrival"].equals(ARRIVAL)


def test_the_standard_workload_format():
    seconds = unix(ARRIVAL) - unix(ARRIVAL)[0]
    cells = [NUMBER, seconds, WAIT, HANDLING.mask(LEFT, -1), *[-1] * 6, 1 + 4 * LEFT, *[-1] * 7]
    log = read("; Version: 2.2\n;\n" + csv(dict(enumerate(cells)), sep=" ", header=False))
    assert log["outcome"].equals(LOG["outcome"])
    assert log["end"].tolist() == (seconds + WAIT + HANDLING).tolist()


@pytest.mark.parametrize(
    ("tail", "options", "arrival", "end"),
    [
        ("", {}, 0, None),
        (' "-" "A \\"quoted\\" agent"', {}, 0, None),
        (' "-" "agent" 250000', {"columns": "response:more", "duration_unit": "us"}, 0, 0.25),
        (' "-" "agent" "-" 0.250 0.249', {}, -0.25, 0),
        (' "-" "agent" rt=0.250 uct="0.001"', {}, -0.25, 0),
    ],
)
def test_access_logs(tail, options, arrival, end):
    stamps = ARRIVAL.dt.tz_localize("-04:00")
    lines = stamps.dt.strftime(f'::1 - - [%d/%b/%Y:%H:%M:%S %z] "GET / HTTP/1.1" 200 5{tail}')
    log = read("\n".join(lines), **options)
    assert log["arrival"].tolist() == later(stamps, arrival).tolist()
    assert log["arrival"].dt.hour[0] == 9
    assert (
        log["end"].isna().all()
        if end is None
        else log["end"].tolist() == later(stamps, end).tolist()
    )


OPENS = pd.Series(pd.date_range("2024-03-13 11:00", periods=8, freq="30min"))
CLOSES = later(OPENS, 1800)
ANSWERED, LOST = pd.Series([40, 52, 61, 38, 90, 17, 25, 70]), pd.Series([1, 0, 4, 2, 9, 0, 1, 3])
INTERVALS = {
    "avaya-cms": {
        "Date": OPENS.dt.date,
        "Time": OPENS.dt.strftime("%I:%M") + "-" + CLOSES.dt.strftime("%I:%M%p"),
        "ACD Calls": ANSWERED,
        "Avg ACD Time": "3:20",
        "Avg ACW Time": ":45",
        "Aban Calls": LOST,
    },
    "avaya-cms from its database": {
        "row_date": OPENS.dt.date,
        "starttime": OPENS.dt.time,
        "acdcalls": ANSWERED,
        "abncalls": LOST,
        "acdtime": 190 * ANSWERED,
        "holdtime": 10 * ANSWERED,
        "acwtime": 45 * ANSWERED,
    },
    "amazon-connect-intervals": {
        "StartInterval": OPENS,
        "EndInterval": CLOSES,
        "Contacts handled": ANSWERED,
        "Contacts abandoned": LOST.replace(0, None),
        "Average handle time": 245,
    },
    "genesys-intervals": {
        "Interval Start": OPENS,
        "Interval End": CLOSES,
        "Offer": ANSWERED + LOST,
        "Answer": ANSWERED,
        "Abandon %": LOST / ANSWERED,
        "Abandon": LOST,
        "Total Handle": 245_000 * ANSWERED,
    },
}


@pytest.mark.parametrize("export", INTERVALS)
def test_each_report_gives_the_same_counts(export):
    log = read(csv(INTERVALS[export]))
    assert log.attrs["layout"] == export.split()[0]
    assert log["arrival"].tolist() == OPENS.tolist()
    assert (log["count"].tolist(), log["abandoned"].tolist()) == (list(ANSWERED + LOST), list(LOST))
    assert set(log["handling_time"].dt.total_seconds()) == {245}


def test_the_manuals_layout_reads_its_export(tmp_path):
    file = tmp_path / "desk.toml"
    file.write_text(re.search(r"```toml\n(.*?)```", PAGE.read_text(), re.DOTALL)[1])
    table = {"Rang": ARRIVAL, "Q": WAIT, "Spoke": HANDLING - WRAP, "Notes": WRAP, "Line": "Help"}
    table["Code"] = np.where(LEFT, "G", "OK")
    log = read(csv(table, first(table, Line="Test 2")), layout=file)
    same(log, LOG)
    assert (log.attrs["layout"], qlib.set_aside(log)["reason"].tolist()) == (
        "desk",
        ["a test call"],
    )


def test_the_manual_lists_every_layout_and_key():
    listed = re.findall(r"^\| `([\w-]+)`", PAGE.read_text(), re.MULTILINE)
    assert set(listed) >= {*shipped(), *(key.name for key in fields(Layout))} - {"name"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('row = "call"', "Unknown row 'call'"),
        ('colums = {arrival = "a"}', "Did you mean 'columns'"),
        ("row = 3", "row must be text"),
        ("columns = 3", "columns must be a table"),
        ("row = ", "cannot be used"),
        ('line = "("', "not a regular expression"),
        ('line = "a"', "needs named groups"),
        ('[[rule]]\nmeans = "aside"', "needs `when`"),
        ('[[rule]]\nwhen = {a = "1"}', "meaning of a rule"),
        ('[[rule]]\nmeans = "aside"\nwhen = {a = 1}', "must be text"),
        ('[columns]\narival = "a"', "Did you mean 'arrival'"),
        ('[columns]\narrival = "Came"', "looks for a column 'Came'"),
        ('duration_unit = "weeks"\n[columns]\narrival = "a"', "Unknown duration_unit"),
    ],
)
def test_a_faulty_layout_is_named(tmp_path, text, message):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(QlibError, match=message):
        read("a,b\n1,2\n3,4", layout=tmp_path / "mine.toml")


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ("five-9", "Did you mean 'five9'"),
        ("five9", "looks for a column 'TIMESTAMP'"),
        ("apache", "No line"),
        ("xes", "damaged"),
        ("absent.toml", "Cannot read"),
        (3, "must be a name"),
    ],
)
def test_a_wrong_layout_is_named(layout, message):
    with pytest.raises(QlibError, match=message):
        read("a,b\n1,2\n3,4", layout=layout)
