"""What a column's heading says: the part that it may play, and the unit of its numbers."""

import re
import unicodedata
from functools import lru_cache
from typing import Any

from qlib._time.units import SPELLINGS

STAMPS = ("arrival", "start", "end", "abandon")
DATES = ("date", "start_date", "end_date")
DURATIONS = ("wait", "service", "response", "patience", "gap", "handling_time")
LABELS = ("run", "task", "class", "station", "server")

_WHO = "(call|caller|contact|customer|client|patient|visit|ticket|job|task|request|order|ed)?"
_WHEN = "(date|time|datetime|timestamp|stamp|ts|dt|at|on)?(utc|local)?"
_LONG = "(time|duration|dur|length)"
_SERVICE = "(service|serv|ser|svc|talk|treatment|consultation|processing|handling)"
_BEGAN = "(start|started|begin|began)"
_ENDED = "(end|ended|stop|finish|finished|exit|complete|completed|completion)"
_MEAN = "(avg|average|mean)"

_ARRIVAL = "arr|arriv(al|als|e|ed)|entry|enter(ed)?|in|check(ed)?in|join(ed)?|(en)?queued|offered"
_ARRIVAL += "|admit(ted)?|admission|received|created|opened|submit(ted)?|enqueue"
_ARRIVAL += f"|(q|queue)({_BEGAN}|entry|entered|join|joined)"
_START = f"{_SERVICE}{_BEGAN}|{_BEGAN}(of)?{_SERVICE}|answer(ed)?|connect(ed)?|pick(ed)?up|seen"
_START += "|connectedtoagent|seenby(doctor|physician|provider|clinician)"
_END = f"{_ENDED}|{_SERVICE}{_ENDED}|{_ENDED}(of)?{_SERVICE}|dep|depart(ure|ures|ed)?|out|leave"
_END += "|left|check(ed)?out|h[au]ngup|disconnect(ed)?|closed|discharged?|released?|done"


def _stamp(words: str) -> str:
    return f"{_WHO}((date)?time(of)?)?({words})(date)?{_WHEN}"


# Each kind of heading, matched against its letters and digits alone. "begin", "stamp", "duration",
# "talk", "ring" and "registration" are loose: what they are depends on the other columns.
_KINDS = {
    "date": f"{_WHO}(date|day)|({_ARRIVAL})date|dateof({_ARRIVAL}|call|visit)",
    "begin_date": f"{_BEGAN}date",
    "start_date": f"({_START})date",
    "end_date": f"({_END})date|dateof({_END})",
    "arrival": _stamp(_ARRIVAL),
    "start": _stamp(f"{_START}|served|called"),
    "end": _stamp(_END),
    "abandon": _stamp("abandon(ed|ment)?"),
    "registration": _stamp("registration|registered"),
    "begin": _stamp(_BEGAN),
    "stamp": f"{_WHO}(date|time|t|datetime|dateandtime|timestamp|ts|unix(time)?|epoch)"
    "(utc|local)?|timeofday",
    "interval": f"(time)?(interval|period|slot|halfhour|hour)({_BEGAN}|starting|beginning)?{_WHEN}",
    "wait": f"{_WHO}(total)?((wait|waiting|waited|delay){_LONG}?|(q|queue|queue?ing|queued){_LONG}"
    "|queuewait(time)?|time(inqueue|toanswer|waiting|waited)|speedofanswer)",
    "ring": f"ring(ing)?{_LONG}?",
    "patience": "(time|wait)(to|before|until)abandon(ment)?|abandon(ed)?(wait(time)?|duration)",
    "service": f"{_SERVICE.replace('talk|', '')}{_LONG}?|handle{_LONG}?|timeinservice",
    "talk": f"(talk|talking|talked|conversation){_LONG}?|billsec",
    "duration": f"{_WHO}(duration|dur)|calllength",
    "response": f"(response|resp|sojourn|stay|elapsed|turnaround|latency){_LONG}?|los|lengthofstay"
    "|timetaken|timeinsystem|(total|system|residence)(time|duration)",
    "gap": "(departure)?gaps?|interdepartures?(times?|gaps?)?|timebetweendepartures",
    "handling_time": f"aht|{_MEAN}(handle|handling|service|talk|call){_LONG}?",
    "count": "((number|num|no|n|total)(of)?)?(calls|arrivals|contacts|visits|customers|patients"
    "|requests)(offered|received)?|offered(calls|contacts)?|(call|arrival)?(counts?|volume)",
    "outcome": f"{_WHO}(final)?(outcome|status|result|disposition)",
    "served": f"(is|was)?{_WHO}(served|answered|handled|connected)(flag|yn)?",
    "abandoned": f"(is|was)?{_WHO}(abandon|abandoned|reneged|missed|lost|hungup|lwbs)(flag|yn)?",
    "id": f"{_WHO}(id|uid|uuid|ref)|(call|ticket|visit|order)(no|number)?|uniqueid|customer",
}
_PATTERNS = {kind: re.compile(pattern) for kind, pattern in _KINDS.items()}
_LAYOUT = re.compile(r"\b(h?h:mm(:ss)?|mm?:ss|[dmy]{1,4}([-/.][dmy]{1,4}){2})\b", re.IGNORECASE)


def _words(heading: Any) -> list[str]:
    plain = _LAYOUT.sub(" ", unicodedata.normalize("NFKC", str(heading)))
    return re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", plain).casefold())


def key(heading: Any) -> str:
    """A heading without its letter case, spacing and punctuation."""
    return "".join(_words(heading))


def unit(heading: Any) -> str | None:
    """The unit that a heading states, as in "Wait (min)". For mm:ss it is the leading part's."""
    layout = re.search(r"\b(h?h:mm|mm?:ss)\b", str(heading).lower())
    if layout:
        return "h" if layout[1].startswith("h") else "min"
    stated = [SPELLINGS[word] for word in _words(heading)[1:] if word in SPELLINGS]
    glued = re.search("(milliseconds|seconds|minutes|hours|secs?|mins)$", key(heading))
    return stated[-1] if stated else SPELLINGS[glued[1]] if glued else None


@lru_cache(maxsize=4096)
def kinds(heading: str) -> tuple[str, ...]:
    """Every kind of column that a heading could announce."""
    if len(heading) > 60:
        return ()
    words = _words(heading)
    spellings = ["".join(words)]
    if unit(heading):
        bare = re.sub(f"(in)?({'|'.join(SPELLINGS)})$", "", spellings[0])
        without = "".join(word for word in words if word not in SPELLINGS).removesuffix("in")
        spellings += [bare, f"{bare}time", without, f"{without}time"]
    found = [kind for kind, rule in _PATTERNS.items() if any(map(rule.fullmatch, spellings))]
    return (*found, "label") if spellings[0] in LABELS else tuple(found)
