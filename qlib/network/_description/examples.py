"""The three networks of Perez, Hodge and Kypraios, with their priors and orderings."""

from collections.abc import Sequence
from typing import Any

from qlib._core.errors import whole
from qlib.network._description.network import Network
from qlib.network._description.spelling import spelt

_PRIOR = {"shape": 1, "rate": 0.001}


def tandem() -> Network:
    """Two single-server stations in a row, of which the first is the slower."""
    return Network(
        [1, 2],
        entry=1,
        routes={1: 2, 2: "exit"},
        service_rate={1: "slow", 2: "fast"},
        parameters={"slow": _PRIOR, "fast": _PRIOR},
        order=[["slow", "fast"]],
    )


def bottleneck() -> Network:
    """Three classes, split evenly between a slow and a medium station that both feed a fast one."""
    names = {
        number: [f"slow_{number}", f"medium_{number}", f"fast_{number}"] for number in (1, 2, 3)
    }
    return Network(
        [1, 2, 3],
        entry={1: 0.5, 2: 0.5},
        routes={1: 3, 2: 3, 3: "exit"},
        classes={number: {"service_rate": dict(enumerate(names[number], 1))} for number in names},
        parameters={name: _PRIOR for rates in names.values() for name in rates},
        order=list(names.values()),
    )


def feedback(classes: int | Sequence[str] = 1) -> Network:
    """A buffer (station 1) that ends a task, or sends it once to a doctor (2) and back.

    The buffer has one rate for all, and the doctor shares her time among all her tasks. A task
    that she has seen switches to one further class, which leaves at its next service.

    Args:
        classes: How many classes arrive, or their names.
    """
    seen: Any = "seen"
    if isinstance(classes, str) or not hasattr(classes, "__len__"):
        seen = whole("classes", classes) + 1
        classes = [str(number) for number in range(1, seen)]
    arriving = {spelt(name): {} for name in classes}  # type: ignore[union-attr,var-annotated]
    return Network(
        {1: {}, 2: {"discipline": "ps"}},
        entry=1,
        routes={1: ["exit", 2], 2: f"1 as {seen}"},
        service_rate={1: "buffer", 2: _PRIOR},
        classes={**arriving, seen: {"arrival_rate": 0, "routes": {1: "exit"}}},
        parameters={"buffer": _PRIOR},
    )
