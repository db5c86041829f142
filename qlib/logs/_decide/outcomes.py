"""The words that logs use for how a visit ended, and for the events along the way."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError, one_of
from qlib.logs import _names
from qlib.logs._options import Options
from qlib.logs._parse import cells

WORDS = ("served", "abandoned", "unfinished", "ignore")
SERVED, ABANDONED, UNFINISHED, IGNORED, BLANK = range(5)
STRANGE = -1
# Among this many known outcomes, a single unknown one is a bad cell and not a kind of customer.
_PLENTY = 30

EVENTS = ("arrival", "start", "end", "abandoned", "ignore")
ARRIVES, STARTS, ENDS, ABANDONS, PASSES = range(5)

FLAGS = {
    **dict.fromkeys(["1", "1.0", "true", "t", "yes", "y", "x", "ja", "oui", "si", "sí"], True),
    **dict.fromkeys(["0", "0.0", "false", "f", "no", "n", "nein", "nee", "non"], False),
}
_USUAL = {
    SERVED: "served serviced answered answer agent handled completed complete connected done "
    "finished seen treated discharged admitted accepted closed resolved solved home transfer "
    "transferred discharge admit inbound incoming",
    ABANDONED: "abandoned abandon aband abandonment abandonedinqueue hang hangup hungup reneged "
    "renege missed unanswered noanswer notanswered noanswered lost gaveup lwbs "
    "leftwithoutbeingseen",
    UNFINISHED: "unfinished inprogress ongoing active open waiting queued inqueue inservice "
    "censored new pending assigned",
    IGNORED: "phantom outbound outgoing",
}
_CODES = {word: code for code, words in _USUAL.items() for word in words.split()}
# These change nothing in "answered by agent" or "abandoned while ringing". A menu would.
_CIRCUMSTANCE = r" (call|(by|to) (agent|caller|customer)|(while|during|in) (ring|wait|queue)\w*)$"

# Words that no heading would have. The rest are known as headings are: "queued", "answered".
_USUAL_EVENTS = {
    "arrival": "enterqueue enteredqueue joinqueue joinedqueue queue waiting incoming new",
    "start": "inservice accepted accept bridged agentconnect",
    "abandoned": "abandon abandoned reneged renege missed noanswer unanswered gaveup lwbs",
    "end": "terminated resolved wrapupend wrapend acwend",
    "ignore": "ring ringing ringnoanswer alerting hold held unhold resume resumed retrieve "
    "retrieved mute unmute dtmf ivr menu wrapup wrapupstart acwstart",
}
_EVENT_WORDS = {word: event for event, words in _USUAL_EVENTS.items() for word in words.split()}
_EVENT_KINDS = {"arrival": ARRIVES, "start": STARTS, "end": ENDS, "abandon": ABANDONS}


def meaning(word: str) -> int | None:
    """The outcome that a word usually stands for."""
    plain = re.sub(_CIRCUMSTANCE, "", _names.english(word))
    return _CODES.get(plain.replace(" ", "").removeprefix("call"))


def read_outcomes(
    column: pd.Series, role: str, used: np.ndarray, usual: Mapping[str, str], options: Options
) -> np.ndarray:
    """A code for each cell. `role` is "outcome", or the outcome that a 1 in the column stands for.

    `usual` holds a layout's words, which the user's overrule. An unknown word matters only in the
    rows marked `used`: there it is an error, or `STRANGE` if it is the only one among many.
    """
    values, positions = cells.distinct(cells.text(column))
    known: dict[str, int] = {}
    if role == "outcome":
        role = next((k for k in _names.kinds(str(column.name)) if k in WORDS), role)
    if role != "outcome":
        yes = WORDS.index(role)
        known |= {word_key(word): yes if flag else 1 - yes for word, flag in FLAGS.items()}
    known |= _stated(usual, WORDS) | _stated(options.outcomes, WORDS)
    words = values.to_pylist()
    codes = [BLANK if w is None else known.get(word_key(w), meaning(w)) for w in words]
    found = np.array([-1 if code is None else code for code in codes], np.int8)[positions]
    unknown = (found < 0) & used
    if unknown.sum() > (used.sum() > _PLENTY):
        strange = [words[position][:40] for position in pd.unique(positions[unknown])[:8]]
        example = ",".join(f"{word}:{_likely_outcome(word)}" for word in strange)
        raise QlibError(
            f"Unknown outcome {', '.join(map(repr, strange))} in column {column.name!r}, first in "
            f"row {column.index[unknown.argmax()]:,}. Say whether each means served, abandoned, "
            f'unfinished or ignore, as in outcomes="{example}". If the column is not '
            'the outcome of a wait, give columns="outcome:none".'
        )
    return np.where(unknown, STRANGE, np.where(found < 0, BLANK, found))


def _likely_outcome(word: str) -> str:
    """What to suggest for an unknown word; too unsure to act on."""
    left = (
        r"\b(aband|voice ?mail|vm\b|hung|hang|disconn|drop|cancel|busy|time(d )?out"
        r"|left|not?\b|reject)"
    )
    return "abandoned" if re.search(left, _names.english(word)) else "served"


def stated_outcomes(column: pd.Series, options: Options) -> np.ndarray:
    """The code that `outcomes=` gives each cell, and BLANK where it gives none."""
    if not options.outcomes:
        return np.full(len(column), BLANK)
    values, positions = cells.distinct(cells.text(column))
    stated = _stated(options.outcomes, WORDS)
    codes = [BLANK if w is None else stated.get(word_key(w), BLANK) for w in values.to_pylist()]
    return np.array(codes)[positions]


def event_meanings(
    words: list[str], stated: Mapping[Any, str], *, guess: bool = True
) -> list[int | None]:
    """What each word of an event log stands for, as `stated` or as usual; None if not known."""
    as_events = {word: "start" if said == "served" else said for word, said in stated.items()}
    known = _stated({w: said for w, said in as_events.items() if said != "unfinished"}, EVENTS)
    if not guess:
        return [known.get(word_key(word)) for word in words]
    found = [known.get(word_key(word), _usual_event(word)) for word in words]
    # A bare "start" opens the visit, unless another word does.
    begins = ["begin" in _names.kinds(word) for word in words]
    opening = STARTS if ARRIVES in found else ARRIVES
    return [
        opening if code is None and begin else code
        for code, begin in zip(found, begins, strict=True)
    ]


def _usual_event(word: str) -> int | None:
    plain = _names.english(word).replace(" ", "").removeprefix("call")
    if plain in _EVENT_WORDS:
        return EVENTS.index(_EVENT_WORDS[plain])
    # The words for who it happened to say nothing more, as in QueueCallerJoin.
    bare = re.sub("^(queue )?(caller|agent) ", "", _names.english(word))
    kinds = (*_names.kinds(word), *_names.kinds(bare))
    return next((_EVENT_KINDS[kind] for kind in kinds if kind in _EVENT_KINDS), None)


def _stated(stated: Mapping[Any, str], meanings: tuple[str, ...]) -> dict[str, int]:
    known = {}
    for word, said in stated.items():
        if word in meanings and said not in meanings:
            word, said = said, word
        known[word_key(word)] = meanings.index(one_of("outcome", said, meanings))
    return known


def word_key(word: Any) -> str:
    """A word without its letter case and punctuation; a number keeps its sign."""
    plain = unicodedata.normalize("NFKC", str(word)).strip().removesuffix(".0")
    return plain if plain.lstrip("-").isdigit() else _names.key(plain) or plain
