"""Tables whose rows are plainly no customers, and cannot be made into any."""

import re

from qlib._core.errors import QlibError
from qlib.logs import _names
from qlib.logs._decide.columns import Casting
from qlib.logs._decide.content import names_events
from qlib.logs._options import Options
from qlib.logs._parse import cells as _cells

_OFF_CALLS = re.compile(
    r"not ready|ready|(un)?available|idle|(on )?break|lunch|aux|away|offline"
    r"|log(ged)? ?(in|out|off)"
)
_ON_CALLS = re.compile(r"talk(ing)?|(on|in) (a )?call|busy|acd|interacting|engaged")


def refuse_agents_states(cast: Casting, options: Options) -> None:
    """Stop at a log of what agents were doing, unless `where` picks out their calls."""
    of_customers = cast.is_tidy or "arrival" in cast.found or cast.headed("call_id", "case_id")
    if of_customers or not cast.headed("resource"):
        return
    for name in cast.holding("word"):
        words = {word: _names.english(word) for word in set(_cells.sample(cast.cells[name]))}
        idle = sorted(word for word in words if _OFF_CALLS.fullmatch(words[word]))
        busy = sorted(word for word in words if _ON_CALLS.fullmatch(words[word]))
        if idle and len(idle + busy) >= max(2, len(words) / 3) and name not in options.where:
            talking = (
                f' For the time spent on calls alone, give where="{name}:{busy[0]}".'
                if busy
                else ""
            )
            raise QlibError(
                f"Column {name!r} has states such as {idle[0]!r}, so each row seems to tell what "
                "an agent was doing, and not of a customer. Export the calls themselves, or their "
                f'counts.{talking} If each row is a customer, give layout="customer".'
            )


def refuse_nameless_events(cast: Casting) -> None:
    """Stop at arrivals and departures that nothing pairs up."""
    for name in cast.cells:
        if names_events(cast.cells[name]):
            raise QlibError(
                f"Column {name!r} shows that each row is an event, but no column says whose. Add "
                'one that identifies the customer, or name it, as in columns="id:Ticket".'
            )
