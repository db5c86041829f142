"""What was seen of a queue, in slots: the one form that every experimental design reduces to."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from qlib._core import limits
from qlib._core.errors import QlibError, one_of, whole
from qlib._core.fit import Fit
from qlib._core.notes import Note
from qlib._time.clock import Clock
from qlib.discrete._steady.queue import TIMINGS


@dataclass(frozen=True, eq=False)
class History:
    """Arrivals and services counted in slots. Make one with `from_log` or another `from_` function.

    Attributes:
        counts: The arrivals in each period that was watched.
        span: The slots in a period: 1, unless counts were recorded over longer intervals.
        completions: The services seen to end.
        busy_slots: The slots that servers spent on those services and on unfinished ones.
        service_times: The length of each finished service, if they were recorded one by one.
        starts: When each period began, on `clock`; None if the data came without times.
        slot: The length of a slot on `clock`.
        timing: The arrival scheme under which services were counted; None if it made no difference.
        rounded: Whether cutting into slots changed any service time.
        arrivals: The arrival model that this design suggests.
        notes: Choices made on the way, in plain words.
        occupancy: Entry n is the number of slots that opened with n customers in service. Like
            `waits`, it is kept only for the checks, and is empty unless there was a log.
        waits: For the first customers of a log with starts, a row of the slot of arrival and the
            wait in slots, which is NaN for one who was never served.
    """

    counts: np.ndarray = field(repr=False)
    span: int = 1
    completions: int = 0
    busy_slots: float = 0
    service_times: np.ndarray = field(default_factory=lambda: np.zeros(0, int), repr=False)
    starts: np.ndarray | None = field(default=None, repr=False)
    slot: float = 1.0
    clock: Clock = field(default_factory=Clock, repr=False)
    timing: str | None = field(default=None, repr=False)
    rounded: bool = field(default=False, repr=False)
    arrivals: str = field(default="poisson", repr=False)
    notes: tuple[Note, ...] = field(default=(), repr=False)
    occupancy: np.ndarray = field(default_factory=lambda: np.zeros(0, int), repr=False)
    waits: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)), repr=False)

    @property
    def slots(self) -> int:
        """The slots watched."""
        return len(self.counts) * self.span

    @property
    def customers(self) -> int:
        """The arrivals seen."""
        return int(self.counts.sum())


def from_counts(counts: ArrayLike, service_times: ArrayLike = ()) -> History:
    """The batch design: the arrivals in each slot, and some service times in slots, from 1."""
    return History(_watched(whole_numbers("counts", counts, 0)), **_services(service_times))


def from_times(interarrivals: ArrayLike, service_times: ArrayLike = ()) -> History:
    """The geometric design: inter-arrival and service times, in slots.

    Both count from 1: arrivals in neighbouring slots are 1 apart. A 0 is a second arrival in the
    same slot, which needs `arrivals="poisson"`.
    """
    gaps = _watched(whole_numbers("interarrivals", interarrivals, 0))
    if gaps[0] == 0:
        raise QlibError(
            "Inter-arrival times count from 1, so the first cannot be 0. "
            "If yours count the empty slots between arrivals, add 1 to each."
        )
    slots = whole("The number of slots", gaps.sum(dtype=float), most=limits.SLOTS)
    counts = np.bincount(gaps.cumsum() - 1, minlength=slots)
    return History(counts, **_services(service_times), arrivals="bernoulli")


def from_sequences(
    arrivals: ArrayLike,
    completions: ArrayLike,
    *,
    servers: int = 1,
    present: int = 0,
    timing: str = "late",
) -> History:
    """The Bernoulli design: for each slot, how many arrived and how many services ended.

    Slots in which a server was idle say nothing of its speed, so the number in the system is
    followed from `present`, the number there before the first slot.
    """
    came = _watched(whole_numbers("arrivals", arrivals, 0))
    left = whole_numbers("completions", completions, 0)
    if len(came) != len(left):
        raise QlibError(
            f"arrivals has {len(came):,} slots but completions has {len(left):,}. "
            "Give one entry in each for every slot."
        )
    during = whole("present", present, least=0) + np.cumsum(came - left) + left
    if one_of("timing", timing, TIMINGS) == "late":
        during -= came
    busy = np.minimum(during, whole("servers", servers, most=limits.SERVERS))
    if (left > busy).any():
        first = int(np.argmax(left > busy))
        raise QlibError(
            f"At position {first}, {left[first]} service(s) end but {busy[first]} server(s) were "
            'busy. Check `servers` and `present`, or use timing="early" if a customer can be '
            "served in the slot of arrival."
        )
    return History(came, 1, int(left.sum()), int(busy.sum()), timing=timing, arrivals="bernoulli")


def to_dataset(history: History) -> xr.Dataset:
    """The history as `Fit.data`."""
    data: dict[str, Any] = {
        "count": ("period", history.counts),
        "service_time": ("service", history.service_times),
    }
    if history.starts is not None:
        data["start"] = ("period", history.starts)
    if len(history.occupancy):
        data["occupancy"] = ("in_service", history.occupancy)
    if len(history.waits):
        data["waits"] = (("customer", "arrival_and_wait"), history.waits)
    return xr.Dataset(data)


def of_fit(fit: Fit) -> History:
    """The history that a fit was made from."""
    queue: dict[str, Any] = {
        name: fit.data[name].to_numpy() for name in ("occupancy", "waits") if name in fit.data
    }
    return History(
        fit.data["count"].to_numpy(),
        service_times=fit.data["service_time"].to_numpy(),
        starts=fit.data["start"].to_numpy() if "start" in fit.data else None,
        clock=Clock.from_json(fit.info["clock"]),
        **{name: fit.info[name] for name in ("span", "completions", "busy_slots", "slot")},
        **queue,
    )


def _services(service_times: ArrayLike) -> dict[str, Any]:
    times = whole_numbers("service_times", service_times, 1)
    return {"completions": len(times), "busy_slots": int(times.sum()), "service_times": times}


def _watched(values: np.ndarray) -> np.ndarray:
    if not len(values):
        raise QlibError("There is nothing about arrivals to learn from. Give at least one slot.")
    return values


def whole_numbers(name: str, values: ArrayLike, least: int) -> np.ndarray:
    wanted = f"{name} must be a list of whole numbers of at least {least}"
    try:
        given = np.asarray(values)
        if given.dtype.kind not in "biufO" or given.ndim != 1:
            raise TypeError
        whole(f"The length of {name}", len(given), least=0, most=limits.SLOTS)
        array = given.astype(float)
    except QlibError:
        raise
    except (TypeError, ValueError):
        raise QlibError(f"{wanted}. For a log of times, use from_log.") from None
    usable = (array >= least) & (array < 1e11) & (array == np.floor(array))
    if not usable.all():
        first = int(np.argmin(usable))
        raise QlibError(
            f"{wanted}, but position {first} holds {array[first]:g}. Correct it; "
            "to cut measured times into slots, use from_log."
        )
    return array.astype(np.int64)
