"""From whichever stamps and durations a log has to each visit's arrival, start, end and outcome."""

import re
from typing import Any, NamedTuple

import numpy as np

from qlib._core.errors import QlibError
from qlib.logs import _names
from qlib.logs._decide.columns import Roles
from qlib.logs._decide.outcomes import ABANDONED, BLANK, IGNORED, SERVED, UNFINISHED
from qlib.logs._fold.aside import Faults
from qlib.logs._fold.timeline import Times
from qlib.logs._options import Options


class Visits(NamedTuple):
    """Times on one timeline, NaN where there is none, and a code for each outcome."""

    arrival: np.ndarray
    start: np.ndarray
    end: np.ndarray
    outcome: np.ndarray

    @property
    def shape(self) -> str:
        """What was recorded: "visits", "stays", "arrivals" or "departures"."""
        arrival, start, end = (not np.isnan(times).all() for times in self[:3])
        if not arrival:
            return "departures"
        return "visits" if start else "stays" if end else "arrivals"


def assemble(
    times: Times, lengths: Times, outcome: np.ndarray, roles: Roles, options: Options
) -> Visits:
    """Fill in the stamps that the durations imply, and the outcomes that the stamps imply."""
    nothing = np.full(len(outcome), np.nan)
    arrival, start, end, abandon = (times.get(role, nothing) for role in _names.STAMPS)
    wait, service, stay = (lengths.get(role, nothing) for role in ("wait", "service", "response"))
    patience = lengths.get("patience", nothing)
    unstated = (outcome == BLANK).all()
    gone = ~np.isnan(abandon) | (patience > 0) | ((patience == 0) & np.isnan(service))
    if (outcome == SERVED).any() and not (outcome == ABANDONED).any():
        # The served are ticked and the rest left blank.
        gone |= (service == 0) & (wait > 0)
    spent = roles.get("service", "")
    if unstated and ("talk" in _names.kinds(spent) or "connect" in _names.english(spent)):
        # Nobody answers a call and then talks for no time at all.
        gone |= (service == 0) & (wait > 0)
    outcome = np.where((outcome == BLANK) & gone, ABANDONED, outcome)
    left = outcome == ABANDONED
    if "patience" in lengths:
        # Without a column of waits, a patience of 0 says nothing of how long the served waited.
        patience = np.where(left | ("wait" in lengths), patience, np.nan)
        wait = np.where(left & (patience > 0), patience, _either(wait, patience))
    wait = np.where(left, _either(abandon - arrival, wait), wait)
    alone = len(times) == 1 and "start" not in times
    if "service" in lengths and not {"wait", "response"} & lengths.keys() and alone:
        options.note(
            f"There is no wait or start, so {roles['service']!r} was read as the whole stay.",
            "stay_only",
        )
        stay, service = service, nothing
    if "wait" in lengths and "service" in lengths:
        _check_service_excludes_wait(wait, service, roles, options)
        _check_arrival_precedes_wait(end - arrival, wait, service, roles)
        stay = _either(stay, wait + np.where(left, 0, service))
    elif "wait" in lengths and "end" not in times and "response" not in lengths and unstated:
        raise QlibError(
            "The log has waits, but no service time or end. Name that column, as in "
            'columns="service:Talk", or keep only the arrivals with columns="wait:none".'
        )
    if "arrival" not in times:
        arrival = _either(
            start - wait, end - _either(stay, np.where(np.isnan(service), wait, np.nan))
        )
    if "end" not in times:
        end = _either(arrival + stay, np.where(left, np.nan, start + service))
    end = np.where(left, _either(end, abandon, arrival + wait, start), end)
    if "start" not in times:
        start = _either(arrival + wait, end - service)
        if "wait" in lengths and "service" in lengths:
            # A wait with no service after it ended in a hang-up, unless the log says otherwise.
            unserved = (outcome == BLANK) & np.isnan(service) & ~np.isnan(wait)
            end, start = (
                np.where(unserved, _either(end, start), end),
                np.where(unserved, np.nan, start),
            )
            _note_silent_services(wait, service, outcome, options)
        start = np.where(left, np.nan, start)
    visits = Visits(arrival, start, end, outcome)
    headings = " ".join(
        _names.english(roles.get(role, "")) for role in ("start", "wait", "service")
    )
    if unstated and re.search("answer|talk", headings):
        visits = _calls_without_outcomes(visits, options)
    return _with_outcomes(visits, options)


def _calls_without_outcomes(visits: Visits, options: Options) -> Visits:
    """A call with no answer hung up, if later ones were answered; an answered one was served."""
    arrival, start, end, outcome = visits
    answered = ~np.isnan(start + arrival)
    passed_over = (
        np.isnan(start) & np.isnan(end) & (arrival < np.max(arrival[answered], initial=-np.inf))
    )
    if passed_over.any():
        options.note(
            f"{passed_over.sum():,} call(s) have no answer although later calls do, and count as "
            "abandoned. If their times are merely missing, remove those rows.",
            "no_answer",
            "caution",
        )
    outcome = np.where(answered & np.isnan(end).all(), SERVED, outcome)
    return visits._replace(outcome=np.where(passed_over, ABANDONED, outcome))


def _either(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    for other in others:
        first = np.where(np.isnan(first), other, first)
    return first


def _check_service_excludes_wait(
    wait: np.ndarray, service: np.ndarray, roles: Roles, options: Options
) -> None:
    name = roles["service"]
    loose = "duration" in _names.kinds(name) and "service" not in options.columns
    if loose and np.sum(wait > 0) >= 5 and not (service < wait).any():
        raise QlibError(
            f"{name!r} is never shorter than the wait, so it may include it. Give "
            f'columns="response:{name}" if it does, or columns="service:{name}" if not.'
        )


def _check_arrival_precedes_wait(
    stay: np.ndarray, wait: np.ndarray, service: np.ndarray, roles: Roles
) -> None:
    waited = (wait > 0) & (service > 0) & ~np.isnan(stay)
    if waited.sum() >= 5 and np.mean((abs(stay - service) < wait / 10)[waited]) > 0.8:
        raise QlibError(
            f"{roles['service']!r} fills all the time from {roles['arrival']!r} to the end, "
            f'leaving none for the wait. Give columns="start:{roles["arrival"]}" if that stamp is '
            'the start of service, or columns="service:none" if the duration includes the wait.'
        )


def _note_silent_services(
    wait: np.ndarray, service: np.ndarray, outcome: np.ndarray, options: Options
) -> None:
    count = np.sum((outcome == BLANK) & (service == 0) & (wait > 0))
    if count:
        options.note(
            f"{count:,} customer(s) waited and had a service of no length. With no outcome given "
            "they count as served; if they hung up, add a column that says so.",
            "zero_service",
            "caution",
        )


def _with_outcomes(visits: Visits, options: Options) -> Visits:
    arrival, start, end, outcome = visits
    no_start, no_end = np.isnan(start), np.isnan(end)
    never_served = (outcome == BLANK) & no_start & ~no_end & (not no_start.all())
    if never_served.any():
        options.note(
            f"{never_served.sum():,} customer(s) left with no service, and count as abandoned.",
            "no_service",
        )
    # Only where the log does not say how a visit ended is one with no end still going on.
    implied = np.where(no_end, UNFINISHED, np.where(never_served, ABANDONED, SERVED))
    outcome = np.where(outcome == BLANK, implied, outcome)
    cut_off = (outcome == UNFINISHED) & ~no_end
    if cut_off.any():
        options.note(
            f"{cut_off.sum():,} unfinished visit(s) had an end time, which was not used.",
            "unfinished_end",
        )
    # Many systems fill the start of a call that nobody answered with its end, or with a zero.
    filler = (outcome == ABANDONED) & ((start >= end) | (start <= arrival))
    return Visits(arrival, np.where(filler, np.nan, start), np.where(cut_off, np.nan, end), outcome)


def check(visits: Visits, faults: Faults) -> None:
    """Set aside the visits that cannot have happened, or that lack a time which they need."""
    arrival, start, end, outcome = visits
    no_start, no_end = np.isnan(start), np.isnan(end)
    faults.add(outcome == IGNORED, "its outcome says that it is no visit", expected=True)
    if visits.shape == "departures":
        faults.add(no_end, "no end time")
    else:
        faults.add(np.isnan(arrival), "no arrival time")
    faults.add(start < arrival, "negative wait: service starts before arrival")
    faults.add(end < start, "negative service time: it ends before it starts")
    faults.add(end < arrival, "negative stay: it ends before arrival")
    faults.add((outcome == ABANDONED) & ~no_start, "abandoned, yet has a service")
    if not no_start.all():
        faults.add((outcome == SERVED) & no_start, "served, but with no start of service")


def remark(visits: Visits, rows: Any, options: Options) -> None:
    """Note what is possible, and so kept, but likely to mislead. `rows` numbers the visits."""
    unfinished, stays = visits.outcome == UNFINISHED, visits.end - visits.arrival
    positive = stays[stays > 0]
    usual = np.quantile(positive, 0.95, method="lower") if len(positive) > 10 else np.inf
    if (extreme := stays > 100 * usual).any():
        options.note(
            f"{extreme.sum():,} visit(s) last over a hundred times as long as nearly all others, "
            f"the first at row {rows[extreme.argmax()]:,}. They were kept; check their dates.",
            "long_visits",
            "caution",
        )
    for code, what in ((ABANDONED, "hung up after a wait"), (SERVED, "had a service")):
        if count := np.sum((visits.outcome == code) & np.isnan(visits.end)):
            options.note(
                f"{count:,} customer(s) {what} whose length the log does not give.",
                "unknown_wait" if code == ABANDONED else "unknown_service",
            )
    if visits.shape == "arrivals":
        options.note(
            "Only arrival times were found. Name any other times with `columns=`.", "arrivals_only"
        )
    elif unfinished.any() and not np.isnan(visits.end).all():
        longest = np.nanmax(stays, initial=0)
        stale = unfinished & (np.nanmax(visits.end) - visits.arrival > 3 * longest)
        if stale.any():
            options.note(
                f"{stale.sum():,} visit(s) have no end although the log goes on long after them, "
                f"the first at row {rows[stale.argmax()]:,}. They count as unfinished; if their "
                "ends were merely not recorded, fill them in or remove those rows.",
                "stale_visits",
                "caution",
            )
