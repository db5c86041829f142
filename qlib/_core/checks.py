"""`Checks`, the one result type of every model's `check`, and the last step of every fit."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from qlib._core.errors import QlibError
from qlib._core.fit import Fit, mixing_note, with_notes
from qlib._core.notes import Note, Severity, misfits, warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FITS = "fits"
ALLOWED_FOR = "allowed for"
CAUTION = "caution"
MISFIT = "misfit"
UNTESTED = "not tested"

_SEVERITY: dict[str, Severity] = {CAUTION: "caution", MISFIT: "misfit"}


class Finding(NamedTuple):
    """The outcome of one check.

    Attributes:
        name: What was checked, in a few words, such as "handling times".
        code: The code of the note that a failure gives, such as "service_shape".
        verdict: "fits"; "allowed for", where a textbook assumption fails and qlib does not make
            it; "caution"; "misfit", where the failure matters to the answer; or "not tested".
        finding: What the log shows.
        meaning: Which way that bends the answer, and what to do about it.
    """

    name: str
    code: str
    verdict: str
    finding: str
    meaning: str = ""

    @property
    def note(self) -> Note | None:
        """The finding as a note, if it is a caution or a misfit."""
        if self.verdict not in _SEVERITY:
            return None
        return Note(f"{self.finding} {self.meaning}".strip(), self.code, _SEVERITY[self.verdict])


@dataclass(frozen=True, eq=False)
class Checks:
    """Whether a model fits its log: a `Finding` for each check that the model has."""

    findings: tuple[Finding, ...]
    _figure: Callable[[], "Figure"] | None = field(default=None, repr=False)

    def summary(self) -> pd.DataFrame:
        """A row for each check: its `verdict`, the `finding` and its `meaning`."""
        rows = {
            found.name: (found.verdict, found.finding, found.meaning) for found in self.findings
        }
        return pd.DataFrame.from_dict(rows, "index", columns=["verdict", "finding", "meaning"])

    @property
    def table(self) -> pd.DataFrame:
        """The checks in detail: `summary`, unless the model has statistics to show instead."""
        return self.summary()

    @property
    def notes(self) -> tuple[Note, ...]:
        """A note for each caution and each misfit; empty if nothing failed."""
        return tuple(found.note for found in self.findings if found.note is not None)

    def plot(self) -> "Figure":
        """Draw the log beside what the model expects of it."""
        if self._figure is None:
            raise QlibError("None of these checks has a picture. Read `summary()` instead.")
        return self._figure()


def finish(fit: Fit, check: Callable[[Fit], Checks] | None = None, log: Any = None) -> Fit:
    """Every model's last step: note, and warn of, whatever stands between the fit and trust.

    That is any misfit in the reading of the `log`, any failure of the model's `check`, and chains
    that have not mixed.
    """
    notes = [
        *misfits(getattr(log, "attrs", {}).get("notes", ())),
        *(check(fit).notes if check else ()),
    ]
    unmixed = [note] if (note := mixing_note(fit)) else []
    fit = with_notes(fit, [*notes, *unmixed])
    for note in (*misfits(fit.notes), *unmixed):
        warn(note)
    return fit
