"""One simulated day of calls in the terms that exports use, and the advice in an error."""

import re

import pandas as pd
import pytest

from qlib import QlibError
from tests.logs.helper import read, simulated_calls

LOG = simulated_calls(1, calls=80, begin="2024-03-13 09:00", gap=50)
ARRIVAL, START, END = (LOG[name] for name in ("arrival", "start", "end"))
LEFT = LOG["outcome"] == "abandoned"
WAIT = (START.fillna(END) - ARRIVAL).dt.total_seconds().astype(int)
HANDLING = (END - START).dt.total_seconds().fillna(0).astype(int)
HOLD, WRAP = HANDLING // 10, HANDLING // 5
TALK = HANDLING - HOLD - WRAP
NUMBER = pd.Series(range(len(LOG)))


def later(times, seconds):
    return times + pd.to_timedelta(seconds, unit="s")


def clock(seconds):
    return seconds.map(lambda s: f"{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}")


def unix(times):
    return (times - pd.Timestamp(0)).dt.total_seconds().astype("Int64")


def csv(*tables, **options):
    """Tables, each a dict of columns, one below another."""
    return pd.concat([pd.DataFrame(table) for table in tables]).to_csv(index=False, **options)


def events(words, who="Call ID", what="Event", when="Time"):
    """The calls as events, in order of time. `words` name arrival, answer, end and hang-up."""
    times = [ARRIVAL, START, END.mask(LEFT), END.where(LEFT)]
    parts = [{who: 100 + NUMBER, what: w, when: t} for w, t in zip(words, times, strict=True)]
    return pd.concat(map(pd.DataFrame, parts)).dropna().sort_values(when, kind="stable")


def choices(text, **options):
    """Each set of options that the reader's refusal offers, as keywords."""
    with pytest.raises(QlibError) as refusal:
        read(text, **options)
    found = []
    for offer in re.split(r'\. (?=[A-Z])|(?<=") or ', str(refusal.value)):
        if keywords := dict(re.findall(r'(\w+)="([^"]+)"', offer)):
            found.append(options | keywords)
    return found
