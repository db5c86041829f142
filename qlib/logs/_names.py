"""What a column's heading says: the part that it may play, and the unit of its numbers."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from qlib._time.units import SPELLINGS
from qlib.logs._languages import in_english

STAMPS = ("arrival", "start", "end", "abandon")
DATES = ("date", "start_date", "end_date")
_PARTS = ("menu", "ring", "hold", "wrap")
DURATIONS = ("wait", "service", "response", "patience", "gap", "handling_time", *_PARTS)
LABELS = ("run", "task", "class", "station", "server")

_WHO = "(call|caller|contact|customer|client|patient|visit|ticket|token|job|task|request|order|ed)?"
_WHOSE = "(call|agent)?"
_WHEN = "(date|time|datetime|timestamp|stamp|ts|dt|at|on)?(utc|local)?"
_LONG = "(time|duration|dur|length)"
_TIME = "(time|duration|dur)"  # A queue's length is a number of people.
_SERVICE = "(service|serv|ser|svc|talk|treatment|consultation|processing|handling)"
_BEGAN = "(start|started|begin|began)"
_ENDED = "(end|ended|stop|finish|finished|exit|complete|completed|completion)"
_MEAN = "(avg|average|mean)"
_OVER = "(avg|average|mean|total|sum)?"
_NUMBER_OF = "((number|num|no|n|total|count)(of)?)?"
_CALLS = "(calls?|contacts|interactions|conversations|chats)"
_OFFERED = "(offered|received|presented|queued|entered|incoming|inbound)"
_ID = "(id|uid|uuid|guid|ref|reference|key|no|nr|num|number)"

_ARRIVAL = "arr|arriv(al|als|e|ed)|entry|enter(ed)?|in|check(ed)?in|join(ed)?|(en)?queued|offered"
_ARRIVAL += "|admit(ted)?|admission|received|created|opened|submit(ted)?|enqueue"
_ARRIVAL += f"|(q|queue)({_BEGAN}|entry|entered|join|joined)"
_START = f"{_SERVICE}{_BEGAN}|{_BEGAN}(of)?{_SERVICE}|answer(ed)?|connect(ed)?|pick(ed)?up|seen"
_START += "|connectedtoagent|seenby(doctor|physician|provider|clinician)"
_END = f"{_ENDED}|{_SERVICE}{_ENDED}|{_ENDED}(of)?{_SERVICE}|dep|depart(ure|ures|ed)?|out|leave"
_END += "|left|check(ed)?out|h[au]ngup|disconnect(ed)?|closed|disch(arged?)?|released?|done"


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
    "registration": _stamp("registration|registered|issued?"),
    "begin": _stamp(_BEGAN),
    "stamp": f"{_WHO}(date|time|t|datetime|dateandtime|timestamp|ts|unix(time)?|epoch)"
    "(utc|local)?|timeofday|timetimestamp|event(date)?(time|timestamp)",
    "interval": f"(time|{_BEGAN})?(interval|period|slot|halfhour|hour|hr|hourofday)"
    f"({_BEGAN}|starting|beginning)?{_WHEN}",
    "interval_end": f"(interval|period|slot|hour)(end|ending){_WHEN}|end(of)?interval",
    "wait": f"{_WHO}(total)?((wait|waiting|waited|delay){_LONG}?|(q|queue|queue?ing|queued){_TIME}"
    "|queuewait(time)?|time(inqueue|toanswer|waiting|waited)|speedofanswer)",
    "ring": f"ring(ing)?{_LONG}?",
    "patience": "(time|wait)(to|before|until)abandon(ment)?|abandon(ed)?(wait(time)?|duration)",
    "service": f"{_SERVICE.replace('talk|', '')}{_LONG}?|{_WHOSE}handle{_LONG}?|timeinservice",
    "talk": f"{_WHOSE}(talk|talking|talked|conversation){_LONG}?|billsec|(duration|time)incall"
    "|connectedduration",
    "menu": f"(total)?(ivr|menu){_LONG}|timein(ivr|menu)",
    "work": f"work{_LONG}",
    "hold": f"{_OVER}(call|agent|customer)?(on)?(hold|held){_LONG}?|timeonhold",
    "wrap": f"{_OVER}{_WHOSE}(wrap(up)?|acw|after(call|contact)(work)?"
    f"|post(call(work)?|processing)){_LONG}?",
    "duration": f"{_WHO}(duration|dur)|calllength",
    "response": f"(response|resp|sojourn|stay|elapsed|turnaround|latency){_LONG}?|los|lengthofstay"
    "|timetaken|timeinsystem|(total|system|residence)(time|duration)|durationtotal",
    "gap": "(departure)?gaps?|interdepartures?(times?|gaps?)?|timebetweendepartures",
    "handling_time": f"(actual)?aht|{_MEAN}(handle|handling|service|call){_LONG}?",
    "mean_talk": f"att|{_MEAN}(talk|acd|conversation){_LONG}?",
    "total_handling": f"(total|sum)(handle|handling|service){_LONG}?",
    "total_talk": f"(total|sum)(talk|acd|conversation){_LONG}?",
    "count": "((number|num|no|n|total)(of)?)?(calls|arrivals|contacts|visits|customers|patients"
    "|requests)(offered|received)?|offered(calls|contacts)?|(call|arrival)?(counts?|volume)"
    f"|{_NUMBER_OF}({_OFFERED}{_CALLS}|{_CALLS}{_OFFERED}|attendances?|admissions)|totaloffered"
    "|nco|actual(calls|volume)",
    "served_count": f"{_NUMBER_OF}{_CALLS}?(answered|ans|handled|served|acd){_CALLS}?(count)?|nch",
    "abandoned_count": f"{_NUMBER_OF}{_CALLS}?"
    f"(aban|abn|abd|aband|abandon(ed|s)?|missed|lost|unanswered){_CALLS}?(count)?",
    "outcome": f"{_WHO}(final|completion)?(outcome|status|result|disposition)",
    "served": f"(is|was)?{_WHO}(served|answered|handled|connected)(flag|yn)?",
    "abandoned": f"(is|was)?{_WHO}(abandon|abandoned|reneged|missed|lost|hungup|lwbs)"
    "(inqueue)?(flag|yn)?",
    "id": f"{_WHO}(id|uid|uuid|ref)|(call|ticket|visit|order)(no|number)?|uniqueid|customer"
    f"|(patient|customer|client|entity|user|person|item|stay|encounter|incident){_ID}|patient"
    f"|(hadm|admission|lot){_ID}|order|job|lot|mrn",
    "call_id": f"(call|conversation|interaction|contact|linked|unique){_ID}|callsid"
    "|conversation|interaction",
    "case_id": f"(case|trace|processinstance)({_ID}|name|conceptname)?",
    "activity": "activity(name|label|id|en)?|conceptname|process|(process)?step(name)?|stage"
    "|operation|taskname",
    "station": "(work)?station(name|id)?|task|node|ward|careunit|department|workcent(er|re)"
    "|machine(name|id|group)?|location",
    "event": "event(name|type)?|action|state|transition",
    "lifecycle": "lifecycle(transition)?",
    "resource": "(org)?resource(name|id)?|(worker|operator|employee|agent|server|machine)"
    "(name|id)?",
    "queue": "(queue|skill|split|splitskill|csq|huntgroup|skillgroup|skillset)(names?)?",
    "period": f"(session|(observation)period){_ID}?",
    "direction": f"{_WHO}direction|dir|calltype|typeofcall|inout|(is)?(in|out)(bound|going|coming)",
}
# Words that point to a time wherever they stand in a heading, and words that undo that.
_HINTS = {
    "arrival": rf"\b(arriv|request|originat|initiat|logged|reported|raised|enter)"
    f"|^date (queued|{_BEGAN})",
    "start": rf"\b(accepted|seen|first provider|{_SERVICE} (begins|starts))|^date ({_START})",
    "end": rf"\b((re)?solved|resolution|close|cleared|depart|discharge|{_SERVICE} ends)"
    f"|^date ({_END})",
}
_NO_HINT = (
    r"\b(sched|plan|expect|estimat|target|due|appoint|last|triage|time to|duration|delay|wait)"
)
_PATTERNS = {kind: re.compile(pattern) for kind, pattern in _KINDS.items()}
_LAYOUT = re.compile(r"\b(h?h:mm(:ss)?|mm?:ss|[dmy]{1,4}([-/.][dmy]{1,4}){2})\b", re.IGNORECASE)

_TELEPHONE = re.compile("talk|handle|handling|aht|call|billsec|conversation|acd")


def _words(heading: Any) -> list[str]:
    plain = _LAYOUT.sub(" ", unicodedata.normalize("NFKC", str(heading)))
    return re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", plain).casefold())


@lru_cache(maxsize=4096, typed=True)
def key(heading: Any) -> str:
    """A heading without its letter case, spacing and punctuation."""
    return "".join(_words(heading))


def hints_at(heading: Any, role: str) -> bool:
    """Whether a heading of no known kind has a word for an arrival, a start or an end in it."""
    words = english(heading)
    return bool(re.search(_HINTS[role], words) and not re.search(_NO_HINT, words))


def is_handling(heading: Any) -> bool:
    """Whether a heading speaks of the whole handling of a call, and not of talk alone."""
    return bool(re.search(r"handl|\baht\b", english(heading)))


def speaks_of_calls(headings: Iterable[Any]) -> bool:
    """Whether any of these headings belongs to the log of a telephone system."""
    return any(_TELEPHONE.search(english(heading)) for heading in headings)


def is_mean(heading: Any) -> bool:
    """Whether a heading says that its numbers are averages."""
    return bool(re.search(r"\b(avg|average|mean)\b", english(heading)))


def is_hour(heading: Any) -> bool:
    """Whether a heading says that its numbers are hours of the day."""
    return english(heading) in ("hour", "hr", "hour of day")


def english(text: Any) -> str:
    """The words of a heading or a cell in lower case, with those of other languages translated."""
    words = _words(text)
    return " ".join(next(iter(in_english(words)), words))


@lru_cache(maxsize=4096)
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
    spellings = []
    for words in (_words(heading), *in_english(_words(heading))):
        if words[-1:] in (["avg"], ["average"], ["mean"]):
            words = [words[-1], *words[:-1]]
        spellings.append("".join(words))
        if unit(heading):
            bare = re.sub(f"(in)?({'|'.join(SPELLINGS)})$", "", spellings[-1])
            without = "".join(word for word in words if word not in SPELLINGS).removesuffix("in")
            spellings += [bare, f"{bare}time", without, f"{without}time"]
    found = [kind for kind, rule in _PATTERNS.items() if any(map(rule.fullmatch, spellings))]
    return (*found, "label") if spellings[0] in LABELS else tuple(found)
