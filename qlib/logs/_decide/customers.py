"""The parts of the columns in a table with one row for each customer, or each leg of a call."""

import re

from qlib._core.errors import QlibError
from qlib.logs import _names
from qlib.logs._decide.columns import OUTCOMES, Casting, Roles, listing
from qlib.logs._decide.content import content, holds_gaps, holds_unix_times, matches
from qlib.logs._decide.outcomes import ABANDONED, SERVED, meaning, word_key
from qlib.logs._decide.refusals import refuse_nameless_events
from qlib.logs._decide.spacing import first_times
from qlib.logs._names import DATES, STAMPS
from qlib.logs._options import Options
from qlib.logs._parse import cells as _cells

_LENGTH = re.compile(r"\b(duration|length|talk|handle|secs?|seconds|mins?|minutes)\b")
# What is written down as a customer comes, and what only as one leaves.
_COMING = re.compile(
    r"\b(arriv\w*|request|tokens|prompt|input|query|url|uri|path|method|host|ip|call|caller|phone"
    r"|agent|channel|topic|reason|subject|priority|patient|triage|complaint|incident|visitor"
    r"|lat|latitude|addr|address)s?\b"
)
_LEAVING = re.compile(
    r"\b(depart\w*|complet\w*|receipt|sale|paid|payment|amount|till|checkout)s?\b"
)


def cast_customers(cast: Casting, file: str, options: Options) -> None:
    """Headings such as "Start", "Time" and "Duration" take the parts that the rest leave open."""
    _cast_outcomes(cast, options)
    for role in (*DATES, "arrival", "start", "end"):
        cast.take(role)
    cast.take("arrival", "registration")
    if not cast.has("start") and "begin" in cast.found:
        cast.take("arrival", "stamp")
    if "stamp" not in cast.found:
        _cast_by_hint(cast, "arrival", options)
    cast.take("start_date" if cast.has("arrival") else "date", "begin_date")
    cast.take("start" if cast.has("arrival") else "arrival", "begin")
    # A duration under a plain heading is surer than a time under one that only hints.
    if "wait" not in (*cast.found, *cast.roles) and cast.has("arrival"):
        _cast_by_hint(cast, "start", options)
    if {"service", "talk", "response", "duration"}.isdisjoint((*cast.found, *cast.roles)):
        _cast_by_hint(cast, "end", options)
    if not {"arrival", "start", "end"} <= cast.roles.keys():
        _cast_durations(cast)
    outcome_alone = cast.has(*OUTCOMES) and not cast.has("response")
    if cast.has("start", "wait", "service", "end") or outcome_alone or "duration" in cast.found:
        cast.take("arrival", "stamp")
        if cast.has("wait") and not cast.has(*STAMPS) and len(cast.holding("stamp")) == 1:
            cast.offer("arrival", cast.holding("stamp"))
    elif not cast.has("arrival"):
        cast.take("end", "stamp")
        if cast.has("end"):
            refuse_nameless_events(cast)
            _settle_lone_time(cast, file, options)
    _cast_abandonment(cast)
    _cast_hold_and_wrap(cast)
    if cast.has("wait") and {"begin", "stamp"} & {*_names.kinds(cast.roles.get("arrival", ""))}:
        cast.take_any("menu")
    _check_no_service_unread(cast)
    if cast.has("end_date", "response") and not cast.has(*STAMPS):
        cast.recast("date", "arrival")
        cast.recast("end_date", "end")
    if not cast.has("arrival", "end"):
        cast.take("gap")
    if not cast.has("arrival", "end", "gap") and not (
        cast.has("start") and cast.has("wait", "service")
    ):
        _without_headings(cast, file, options)
    _note_unread(cast, options)


def spare_durations(cast: Casting) -> Roles:
    """Durations that the stamps made needless, and that may yet prove the more exact."""
    kinds = {"wait": ["wait"], "service": ["service", "talk"], "response": ["response", "duration"]}
    spare = {}
    for role, headings in kinds.items():
        names = [name for kind in headings for name in cast.found.get(kind, [])]
        names = [name for name in names if name in cast.free]
        if names and role not in cast.roles and role not in cast.given:
            spare[role] = names[0]
    return spare


def cast_stated_outcome(cast: Casting, options: Options) -> None:
    """Give the part of outcome to the column that has the words in `outcomes=`."""
    if not options.outcomes or "outcome" in cast.given or cast.given.keys() & set(OUTCOMES):
        return
    words = {word_key(word) for pair in options.outcomes.items() for word in pair}
    words -= {"served", "abandoned", "unfinished", "ignore"} - {*map(word_key, options.outcomes)}
    playing = [cast.roles[role] for role in OUTCOMES if role in cast.roles]

    def found_in(name: str) -> int:
        cells = _cells.text(cast.cells[name]).drop_null().unique()
        return len(words & set(map(word_key, cells.to_pylist()))) if len(cells) < 200 else 0

    if any(map(found_in, playing)):
        return
    counts = {name: found_in(name) for name in cast.holding("word", "flag", "number", "other")}
    best = [name for name in counts if counts[name] == max(counts.values()) > 0]
    if playing and (not best or all(word.isdigit() for word in words)):
        return
    best = [name for name in best if name in cast.headed("outcome")] or best
    if len(best) == 1:
        cast.roles["outcome"] = best[0]
    elif best:
        raise QlibError(
            f"The words in `outcomes` are found in {listing(cast.cells[best])}. Name the column "
            f'that they describe, as in columns="outcome:{best[0]}".'
        )
    else:
        options.note(
            "No column has any of the words in `outcomes`, so it had no effect.",
            "outcomes_unused",
            "caution",
        )


def _cast_outcomes(cast: Casting, options: Options) -> None:
    if {"wait", "ring", "start", "talk"}.isdisjoint((*cast.found, *cast.roles)):
        # A web server's status says how a request was served, not whether.
        cast.found["outcome"] = [
            name
            for name in cast.found.get("outcome", [])
            if not matches(_cells.sample(cast.cells[name]), r"^[1-5]\d\d$")
        ]
    if not cast.has(*OUTCOMES):
        cast.take("outcome")
        # "Completed" may describe the record, and a flag beside it the caller.
        cast.take("abandoned")
    if not cast.has(*OUTCOMES):
        cast.take("served")
    if not cast.has(*OUTCOMES) and not cast.is_tidy:
        # Under any heading, "Answered" and "Abandoned" are outcomes.
        said = {name: set(_cells.sample(cast.cells[name], 2000)) for name in cast.holding("word")}
        telling = [name for name in said if len(said[name]) <= 20 and _are_outcomes(said[name])]
        cast.offer("outcome", telling)
    cast_stated_outcome(cast, options)


def _are_outcomes(words: set[str]) -> bool:
    # A "missed delivery" or an "abandoned vehicle" is what the customer came about.
    left = r"(aband\w*|missed|unanswered|no answer)( (calls?|in|at|on|by|before|during|while)\b.*)?"
    plainly_left = any(re.fullmatch(left, _names.english(word)) for word in words)
    meanings = [meaning(word) for word in words]
    mostly_known = 2 * meanings.count(None) < len(meanings)
    return plainly_left or (mostly_known and {SERVED, ABANDONED} <= set(meanings))


def _cast_by_hint(cast: Casting, role: str, options: Options) -> None:
    """Fill a vacant time from a heading such as "Dr Seen At", if the times fall in their place."""
    names = [name for name in cast.free if not _names.kinds(name) and _names.hints_at(name, role)]
    if cast.has(role) or not names:
        return
    known = {other: cast.roles[other] for other in STAMPS[:3] if other in cast.roles}
    if role == "arrival" and "begin" in cast.found:
        known.setdefault("start", cast.found["begin"][0])

    def in_place(name: str, other: str) -> bool:
        later = first_times(cast, name, options) - first_times(cast, known[other], options)
        astray = later < 0 if STAMPS.index(other) < STAMPS.index(role) else later > 0
        return cast.contents[name] == cast.contents[known[other]] and bool(astray.mean() < 0.1)

    times = [name for name in names if name in cast.holding("stamp", "clock")]
    times += [name for name in names if holds_unix_times(cast.cells[name])]
    cast.offer(role, [name for name in times if all(in_place(name, other) for other in known)])


def _cast_durations(cast: Casting) -> None:
    if not (cast.has("arrival") and cast.has("start")):
        cast.take("wait", "wait", *(() if cast.has("ring") else ("ring",)))
        cast.recast("ring", "wait")
    cast.take("service", "service", "total_handling", "talk", "total_talk")
    if not cast.has("wait", "start") and _often_alone(cast, "hold", "service") > 0.5:
        # Time on hold is the queue itself, if callers who never talked spent time there.
        cast.take_any("wait", "hold")
    if _often_alone(cast, "ring", "wait") > 0.2:
        # Calls that rang without any wait show that the wait leaves out the ringing.
        cast.take_any("ring")
    if cast.has("wait", "start"):
        cast.take("service", "handling_time", "mean_talk", "duration")
    if not (cast.has("arrival") and cast.has("end")):
        cast.take("response", "response", *(() if cast.has("wait", "start") else ("duration",)))


def _often_alone(cast: Casting, kind: str, role: str) -> float:
    """Of the rows with no time in `role`, the share that have some in a column of this kind."""
    names = [name for name in cast.found.get(kind, []) if name in cast.free]
    if not names or not cast.has(role):
        return 0.0
    some, other = (
        cast.cells[name].iloc[:20_000].astype("string").str.contains("[1-9]", na=False)
        for name in (names[0], cast.roles[role])
    )
    return float((some & ~other).sum() / max((~other).sum(), 1))


def _cast_hold_and_wrap(cast: Casting) -> None:
    """Handling time is talk, hold and wrap-up; a column of handling time has all three already."""
    stamped = cast.has("start") and cast.has("end")
    service = cast.roles.get("service") or spare_durations(cast).get("service", "")
    if _names.is_handling(service):
        return
    talks = not {"talk", "mean_talk", "total_talk"}.isdisjoint(_names.kinds(service))
    if cast.has("service") or (cast.has("end") and cast.has("start", "wait")):
        cast.take_any("wrap", "wrap", *(["work"] if talks else []))
    if talks and not stamped:
        cast.take_any("hold")
    elif talks and cast.has("wrap"):
        # The talk time shows whether the stamps take in the wrap-up.
        cast.offer("service", [service])


def _check_no_service_unread(cast: Casting) -> None:
    """Services of unknown length are taken only from a file with no column that could be them."""
    if not cast.has("wait") or cast.has("service", "end", "response") or "service" in cast.given:
        return
    lengths = [
        name for name in cast.holding("number", "clock") if _LENGTH.search(_names.english(name))
    ]
    if lengths and cast.has(*OUTCOMES):
        raise QlibError(
            f"The log has waits, but no service time or end. If {lengths[0]!r} is the time with an "
            f'agent, give columns="service:{lengths[0]}". If it takes in the wait too, give '
            f'columns="response:{lengths[0]}". If the log has neither, give columns="service:none".'
        )


def _cast_abandonment(cast: Casting) -> None:
    """Beside a wait, "Abandon Time" is a length too unless it is written like the arrival."""
    if not cast.has("end"):
        cast.take("patience")
    if not cast.has("wait"):
        cast.take("abandon")
    elif cast.has("arrival") and not cast.has("end", "patience") and "abandon" in cast.found:
        arrival, abandon = (
            content(cast.cells[name]) for name in (cast.roles["arrival"], cast.found["abandon"][0])
        )
        if abandon == "stamp" or abandon != arrival:
            cast.take("abandon" if abandon == "stamp" else "patience", "abandon")


def _settle_lone_time(cast: Casting, file: str, options: Options) -> None:
    """A lone time is a departure, unless the rest of the file suggests an arrival."""
    name = cast.roles["end"]
    if cast.has("response") or "end" in cast.given:
        return
    others = [other for other in cast.free if other not in cast.headed("id", "date", "label")]
    coming = [other for other in others if _COMING.search(_names.english(other))]
    leaving = any(_LEAVING.search(_names.english(text)) for text in (file, *cast.free))
    if coming and not leaving and options.lone_time != "end":
        raise QlibError(
            f"Nothing says whether {name!r} is when each customer came or left, and "
            f"{coming[0]!r} suggests that they came then. Give "
            f'columns="arrival:{name}" or columns="end:{name}".'
        )
    options.note(
        f'{name!r} was read as times of departure. For arrivals, give columns="arrival:{name}".',
        "lone_time",
        "caution",
    )


def _note_unread(cast: Casting, options: Options) -> None:
    """Point to times under an unknown heading, when the log lacks something that they could be."""
    if cast.has("arrival") and cast.has("start", "wait"):
        if "talk" not in _names.kinds(cast.roles.get("service", "")):
            return
        unknown = [name for name in cast.holding("clock") if not _names.kinds(name)]
        if unknown := [name for name in unknown if "total" not in _names.english(name)]:
            options.note(
                f"The times in {listing(cast.cells[unknown])} were not used. If they are holds or "
                f'wrap-up, which keep an agent busy, say so, as in columns="wrap:{unknown[0]}".',
                "unused_columns",
                "caution",
            )
    elif unread := cast.holding("stamp", "clock"):
        example = f"start:{unread[0]}" if cast.has("arrival") else f"arrival:{unread[0]}"
        if not cast.has("end", "service", "response"):
            example = f"end:{unread[-1]}"
        options.note(
            f"The times in {listing(cast.cells[unread])} were not used. If they are arrivals, "
            f'starts of service, ends or waits, say so, as in columns="{example}".',
            "unused_columns",
            "caution",
        )


def _without_headings(cast: Casting, file: str, options: Options) -> None:
    """Read the two layouts that need no heading, or say what to give."""
    cells, roles = cast.cells, cast.roles
    filled = [name for name in cells if cast.contents[name]]
    unnamed = [name for name in filled if re.fullmatch(r"(column )?\d+", name)]
    if len(filled) == 1 and not roles and "arriv" not in filled[0].lower():
        roles["gap" if holds_gaps(cells[filled[0]], options) else "end"] = filled[0]
    elif len(unnamed) == len(filled) == 2 and not roles and "response" in file.lower():
        roles.update(end=filled[0], response=filled[1])
    elif unnamed == filled:
        raise QlibError(
            f"The table has no header, so say what its {len(cells.columns)} column(s) hold by "
            'position from 0, as in columns="arrival:0,start:1,end:2" or, for a completion '
            'stamp and a response time, columns="end:0,response:1".'
        )
    else:
        times = cast.holding("stamp") or cast.holding("clock")
        example = "arrival:Time In,end:Time Out"
        if times:
            example = f"arrival:{times[0]}" + (f",end:{times[-1]}" if times[1:] else "")
            if cast.contents[times[0]] == "clock" and (dates := cast.holding("date")):
                example = f"date:{dates[0]},{example}"
        raise QlibError(
            f"No column of arrival or end times was recognised among {listing(cells)}. Name them, "
            f'as in columns="{example}". If each row counts the arrivals in an interval, name '
            "that column as `count` too."
        )
