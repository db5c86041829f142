"""Whether each row is an event or a step of a case, and the parts of such a table's columns."""

import re
from collections.abc import Sequence
from itertools import product

import numpy as np

from qlib._core.errors import QlibError
from qlib.logs import _names
from qlib.logs._decide.columns import Casting, listing
from qlib.logs._decide.content import holds_unix_times, names_events, numbered, orderliness
from qlib.logs._decide.outcomes import (
    ABANDONED,
    ABANDONS,
    ARRIVES,
    ENDS,
    SERVED,
    STARTS,
    event_meanings,
    meaning,
    word_key,
)
from qlib.logs._decide.spacing import first_times
from qlib.logs._options import Options
from qlib.logs._parse import cells as _cells

_EVIDENCE_ROWS = 10_000
_MOST_COLUMNS = 12
_MOST_PARTS = 50
_IDS = ("case_id", "call_id", "id")
_RUNS = ("run", "runnumber", "replication", "scenario")
_LABEL = ("word", "number", "other", "flag")


def events_or_steps(cast: Casting, options: Options) -> str | None:
    """Either "event" or "step", if the headings show that several rows make one customer."""
    if cast.is_tidy:
        return None
    if cast.has("event"):
        return "event"
    ids, names = _identifiers(cast), _activities(cast)
    if cast.has("station") and cast.has("id"):
        return "step"
    lifecycles = _lifecycles(cast)
    if lifecycles and (found := _by_order(cast, options, lifecycles)):
        cast.offer("id", [found[0]])
        cast.offer("station", cast.headed("activity") or [found[1]])
        return "step"
    for who, what in product(ids[:3], names[:4]):
        if who != what and (row := _by_headings(cast, who, what, options)):
            cast.roles = {role: name for role, name in cast.roles.items() if name != who}
            cast.roles |= {"id": who, "event" if row == "event" else "station": what}
            return row
    return None


def events_by_order(cast: Casting, options: Options) -> str | None:
    """As `events_or_steps`, where no heading helps. Only a queue's own words can settle that."""
    found = None if cast.is_tidy else _by_order(cast, options)
    if found is None:
        return None
    who, what = found
    if _come_round_again(cast, _codes(cast, who), options):
        return None
    if _says_events(cast, what, options) and _most_arrive(cast, _codes(cast, who), what, options):
        cast.roles |= {"id": who, "event": what}
        return "event"
    if not {"wait", "ring", "talk"}.isdisjoint(cast.found):
        raise QlibError(
            f"Several rows share each {who!r}, and go through the values of {what!r} in order. If "
            f'they are the legs of one call, give layout="leg" and columns="id:{who}". If each is '
            'a customer, give layout="customer".'
        )
    raise QlibError(
        f"Several rows share each {who!r}, and go through the values of {what!r} in order, so a "
        "row may not be a customer. If each is a step of a case, give "
        f'columns="id:{who},station:{what}". If each is an event, such as joining the queue or '
        f'being answered, give columns="id:{who},event:{what}". If each is a customer, give '
        'layout="customer".'
    )


def cast_events(cast: Casting, options: Options) -> None:
    """Whose event each row is, which event, and when."""
    cast.recast("station", "event")
    _cast_whose(cast, "event", options)
    if not cast.has("arrival"):
        cast.recast("end", "arrival")
    cast.take("date", "date", "begin_date")
    cast.take("arrival", "stamp", "arrival", "begin")
    _cast_only_time(cast, "arrival")
    cast.offer("resource", cast.headed("resource"))


def cast_steps(cast: Casting, options: Options) -> None:
    """Whose step each row is, at which station, and its times."""
    cast.recast("task", "id")
    cast.recast("event", "station")
    cast.offer("lifecycle", cast.headed("lifecycle") or _lifecycles(cast))
    _cast_whose(cast, "station", options)
    cast.recast("server", "resource")
    cast.offer("resource", cast.headed("resource"))
    cast.take("date", "date", "begin_date")
    cast.take("end_date")
    cast.take("start", "start", "begin")
    cast.take("end")
    cast.take("arrival")
    cast.take("start" if cast.has("end") else "end", "stamp")
    if not cast.has("start"):
        cast.recast("arrival", "start")
    if not cast.has("start", "end"):
        _cast_only_time(cast, "end")
    if not cast.has("end"):
        cast.take("service", "service", "duration")


def _cast_whose(cast: Casting, what: str, options: Options) -> None:
    cast.offer("run", _runs(cast))
    if what == "event":
        cast.offer(what, [n for n in cast.holding("word") if _says_events(cast, n, options)])
    if not (cast.has("id") and cast.has(what)):
        cast.offer("id", [name for name in _identifiers(cast) if name in cast.free])
        cast.offer(what, [name for name in _activities(cast) if name in cast.free])
    if not (cast.has("id") and cast.has(what)) and (found := _by_order(cast, options)):
        cast.offer("id", [name for name in found[:1] if name in cast.free])
        cast.offer(what, [name for name in found[1:] if name in cast.free])
    if not (cast.has("id") and cast.has(what)):
        raise QlibError(
            f"Which of {listing(cast.cells)} identifies the customer or case, and which names the "
            f'{what}? Say so, as in columns="id:Case,{what}:Activity".'
        )


def _cast_only_time(cast: Casting, role: str) -> None:
    """Under an unknown heading, the one column of stamps is when each thing happened."""
    times = cast.holding("stamp") or cast.holding("clock") or cast.holding("date")
    times = times or [name for name in cast.free if holds_unix_times(cast.cells[name])]
    if len(times) == 1:
        cast.offer(role, times)
        cast.offer("date", cast.holding("date") if cast.contents[times[0]] == "clock" else [])
    elif not times:
        cast.recast("date", role)
    if not cast.has(role):
        example = f"start:{times[0]},end:{times[1]}" if role == "end" and times[1:] else None
        raise QlibError(
            f"Which of {listing(cast.cells)} says when each row happened? Name it, as in "
            f'columns="{example or f"{role}:" + next(iter(times), "Time")}".'
        )


def _identifiers(cast: Casting) -> list[str]:
    given = [cast.roles[role] for role in ("id", "task") if role in cast.roles]
    task = [name for name in cast.free if _names.key(name) in ("task", "taskid")]
    return given or cast.headed(*_IDS) + task


def _runs(cast: Casting) -> list[str]:
    """A simulation numbers its customers afresh in each run."""
    given = [cast.roles["run"]] if cast.has("run") else []
    return given or [n for n in cast.free if _names.key(n) in _RUNS]


def _activities(cast: Casting) -> list[str]:
    if cast.has("station"):
        return [cast.roles["station"]]
    names = cast.headed("activity", "event", "station", "outcome")
    # Of "event_type" and "event", the one with more words is the finer account.
    finest = sorted(cast.headed("event"), key=lambda name: -len(_words(cast, name)))
    names = list(dict.fromkeys([*cast.headed("activity"), *finest, *names]))
    return [
        name for name in names if cast.contents[name] in _LABEL and not _are_endings(cast, name)
    ]


def _are_endings(cast: Casting, name: str) -> bool:
    """Callers who hang up and then ring again are in order too, but each call is a customer."""
    return {SERVED, ABANDONED} == {meaning(word) for word in _words(cast, name)[:20]}


def _words(cast: Casting, name: str) -> list[str]:
    return _cells.text(cast.cells[name].iloc[:_EVIDENCE_ROWS]).drop_null().unique().to_pylist()


def _by_headings(cast: Casting, who: str, what: str, options: Options) -> str | None:
    """What a row is, if this identifier and this column of names settle it."""
    whose, which = _names.kinds(who), _names.kinds(what)
    case = "case_id" in whose or _names.key(who) == "task"
    codes = _codes(cast, who, *_runs(cast)[:1])
    repeats = 1 - len(np.unique(codes[codes >= 0])) / max(int(np.sum(codes >= 0)), 1)
    if case and "activity" in which and repeats > 0.05:
        return "step"
    if repeats < 0.2 or (codes < 0).all() or _come_round_again(cast, codes, options):
        return None
    one_time = not {"end", "start", "wait", "service", "talk"} & {*cast.found, *cast.roles}
    if "activity" not in which and _says_events(cast, what, options) and one_time:
        return "event" if _most_arrive(cast, codes, what, options) else None
    if "call_id" in whose:
        return "event" if one_time and "event" in which else None
    if "outcome" in which and not one_time:
        return None
    return "step" if case or orderliness(codes, _codes(cast, what), least=3) else None


def _come_round_again(cast: Casting, who: np.ndarray, options: Options) -> bool:
    """Whether rows with arrivals of their own share an identifier and yet are separate visits.

    The rows of one case lie close together in time. Before a ticket's number or a returning
    customer comes round again, a good share of all the others have been.
    """
    arrivals = [cast.roles["arrival"]] if cast.has("arrival") else cast.found.get("arrival", [])
    own_ends = not {"end", "wait", "service", "response"}.isdisjoint((*cast.found, *cast.roles))
    if not (arrivals and own_ends):
        return False
    times = first_times(cast, arrivals[0], options, len(who))
    # Clock times say nothing of the day, so the file's own order must do.
    rows = np.arange(len(who)) if cast.contents[arrivals[0]] == "clock" else np.argsort(times)
    who = who[rows][who[rows] >= 0]
    identifiers, places = len(np.unique(who)), np.argsort(who, kind="stable")
    apart = np.diff(places)[np.diff(who[places]) == 0]
    if len(who) > _MOST_PARTS * identifiers:
        return True
    return identifiers >= 20 and len(apart) > 0 and bool(np.median(apart) > identifiers / 4)


def _says_events(cast: Casting, name: str, options: Options) -> bool:
    """Whether a column's words are those of a queue: joining it, being answered, leaving."""
    meanings = event_meanings(_words(cast, name), options.outcomes)
    known = set(meanings) - {None}
    if ARRIVES not in known or known.isdisjoint((STARTS, ENDS, ABANDONS)):
        return False
    # A case's many steps may well begin with "arrival" and end with "depart".
    return None not in meanings or not known.isdisjoint((STARTS, ABANDONS))


def _most_arrive(cast: Casting, who: np.ndarray, what: str, options: Options) -> bool:
    """In a list of customers, a few may have the status "queued". In a log of events, all do."""
    words = _words(cast, what)
    meanings = event_meanings(words, options.outcomes)
    arriving = [word for word, code in zip(words, meanings, strict=True) if code == ARRIVES]
    rows = _cells.text(cast.cells[what].iloc[:_EVIDENCE_ROWS]).to_pandas().isin(arriving)
    return bool(rows.mean() > 0.05 and len(np.unique(who[rows])) > 0.6 * len(np.unique(who)))


def _lifecycles(cast: Casting) -> list[str]:
    """The columns that say only whether something starts or completes."""
    names = []
    for name in cast.holding("word"):
        head = cast.cells[name].iloc[:200]
        words = {word_key(word) for word in set(_cells.sample(head))}
        standard = len(words) <= 6 and {"start", "complete"} <= words
        if standard or (len(words) == 2 and names_events(head)):
            names.append(name)
    return names


def _codes(cast: Casting, *names: str) -> np.ndarray:
    return numbered(cast.cells.iloc[:_EVIDENCE_ROWS], list(names))


def _by_order(
    cast: Casting, options: Options, ruled_out: Sequence[str] = ()
) -> tuple[str, str] | None:
    """An identifier and a column of names that behave like an event log's, in any language."""
    if len(cast.cells.columns) < 3 or len(cast.cells) < 12:
        return None
    measures = {n for kind, names in cast.found.items() for n in names if kind != "outcome"}
    measures |= {*ruled_out, *_runs(cast)}
    words = [name for name in cast.holding("word", "other") if name not in measures]
    words = [name for name in words if not _are_endings(cast, name)]
    if cast.headed(*_IDS):
        # Events may be numbered, but so is much else; these count only beside a plain identifier.
        words += [name for name in cast.holding("number") if re.search("(?i)code|type", name)]
    words = [cast.roles[role] for role in ("event", "station") if role in cast.roles] or words
    if not words:
        return None
    ids = _identifiers(cast)[:3]
    labels = [name for name in cast.holding("word", "number", "other") if name not in measures]
    words, labels = words[:_MOST_COLUMNS], ids + labels[:_MOST_COLUMNS]
    codes = {name: _codes(cast, name) for name in {*labels, *words}}
    rows = min(len(cast.cells), _EVIDENCE_ROWS)
    labels = [name for name in labels if 5 <= codes[name].max() + 1 <= 0.7 * rows]
    words = [name for name in words if 2 <= codes[name].max() + 1 <= min(200, rows / 3)]
    scores = {
        (who, what): (
            _says_events(cast, what, options),
            who in ids,
            what not in cast.headed("resource"),
            score,
            codes[what].max(),
        )
        for who, what in product(labels, words)
        if who != what and (score := orderliness(codes[who], codes[what], least=6))
    }
    return max(scores, key=scores.__getitem__, default=None)
