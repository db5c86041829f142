"""The integer program that proposes a schedule, for the simulator to judge.

With x people on each choice of shift, and so h = cover x at work in each interval:

    minimise    cost · x + penalties for `lacking` and `missed` [- the saving, if it is money]
    subject to  h + lacking ≥ least / (1 - shrinkage)
                saving in each period + missed ≥ wanted       [if the saving is in strain]
                pools x ≤ most.

The saving is concave in h, so it is a sum over segments that fill in order of their own accord.
Because of the penalties there is always a solution: the nearest, when no schedule is enough.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, sparse

from qlib._core.errors import QlibError
from qlib._core.tasks import checkpoint
from qlib.planning._staffing.brief import membership
from qlib.planning._staffing.response import Response

# The solver stops this near the best possible, or after this many nodes. A limit on its time would
# make the answer depend on the machine.
_GAP, _GAP_FOR_MANY_CHOICES, _MANY_CHOICES, _MOST_NODES = 0.003, 0.01, 300, 30
# An interval's last agents cost this many times more to lack than its first, so that a shortage is
# spread thinly and nobody is left with no one to answer.
_LACK_PRICES = np.array([1.0, 2.0, 4.0, 8.0])
_LACK_PENALTY = 100  # times the dearest choice
# Strain is counted in whole grains, so that no solution hangs on a tolerance. What is missed goes
# in lumps of many grains, because the solver is several times slower with a wide range of values.
_GRAIN, _LUMP = 1e-6, 1000
FEW_CHOICES = 12
"""A menu this small is searched whole."""


@dataclass(frozen=True, eq=False)
class Menu:
    """The ways in which people can be put to work.

    Attributes:
        cover: Sparse (interval, choice): the share of the interval that one person works.
        cost: Of one person on each choice.
        pools, most: Sparse (pool, choice), marking choices that draw on the same people, and how
            many people each pool has.
    """

    cover: Any
    cost: np.ndarray
    pools: Any
    most: np.ndarray
    shrinkage: float

    @classmethod
    def free(cls, opened: np.ndarray) -> "Menu":
        """Agents can be had for any one open interval."""
        cover = sparse.eye_array(len(opened), format="csr")[:, opened]
        choices = cover.shape[1]
        return cls(cover, np.ones(choices), sparse.csr_array((0, choices)), np.zeros(0), 0.0)

    def part(self, intervals: np.ndarray, choices: np.ndarray) -> "Menu":
        """The menu of some choices, which cover only these intervals."""
        cover = sparse.csr_array(self.cover)[intervals][:, choices]
        return Menu(cover, self.cost[choices], self.pools[:, choices], self.most, self.shrinkage)

    def agents(self, people: np.ndarray) -> np.ndarray:
        """The agents on the phones in each interval, for the people on each choice."""
        return self.on_phones(self.cover @ people)

    def usual_cost(self, agents: np.ndarray) -> float:
        """What these agents on the phones would cost, at the mean price of the menu's time."""
        if not len(self.cost):
            return 0.0
        return self.cost.sum() / self.cover.sum() / (1 - self.shrinkage) * agents.sum()

    def on_phones(self, at_work: np.ndarray) -> np.ndarray:
        """The whole agents whom shrinkage leaves of the people at work."""
        return np.floor(at_work * (1 - self.shrinkage) + 1e-6).astype(int)


@dataclass(frozen=True, eq=False)
class Demand:
    """What the agents must save in each `period`, and the `penalty` for each unit missed."""

    period: np.ndarray
    wanted: np.ndarray
    penalty: float


def propose(
    menu: Menu, least: np.ndarray, response: Response | None, demand: Demand | None
) -> np.ndarray:
    """The people on each choice. The `response` is to people at work, not to agents.

    With no `demand` it is a saving of money.
    """
    checkpoint()
    intervals, choices = menu.cover.shape
    whole_cover = (menu.cover.data % 1 == 0).all()
    heads = least / (1 - menu.shrinkage)
    heads = np.ceil(heads - 1e-9) if whole_cover else heads

    program = _Program()
    program.variables("people", menu.cost)
    lack_cost = np.tile(_LACK_PRICES, intervals) * _LACK_PENALTY * menu.cost.max()
    tiers = np.ceil(np.outer(heads, np.linspace(0, 1, len(_LACK_PRICES) + 1)))
    program.variables("lacking", lack_cost, most=np.diff(tiers).ravel())
    program.at_least(heads, people=menu.cover, lacking=_sums(intervals, len(_LACK_PRICES)))
    program.at_least(-menu.most, people=-menu.pools)
    if response is not None:
        worth, segments = response.worth.ravel(), _sums(*response.worth.shape)
        widths = np.diff(response.knots).ravel()
        program.variables("filled", np.zeros(len(worth)) if demand else -worth, most=widths)
        program.at_least(np.zeros(intervals), people=menu.cover, filled=-segments)
    if response is not None and demand is not None:
        saving = membership(demand.period).T @ segments.multiply(np.round(worth / _GRAIN))
        count = len(demand.wanted)
        program.variables("missed", np.full(count, demand.penalty * _GRAIN * _LUMP))
        wanted = np.round(demand.wanted / _GRAIN)
        program.at_least(wanted, filled=saving, missed=_LUMP * sparse.eye_array(count))
    return program.solve(choices)


def _sums(rows: int, each: int) -> Any:
    """The matrix that adds up consecutive groups of `each` variables."""
    return membership(np.repeat(np.arange(rows), each)).T


class _Program:
    """`scipy.optimize.milp`, with named blocks of variables, all whole numbers from zero."""

    def __init__(self) -> None:
        self.blocks: dict[str, np.ndarray] = {}
        self.rows: list[tuple[np.ndarray, dict[str, Any]]] = []

    def variables(self, name: str, cost: np.ndarray, most: Any = np.inf) -> None:
        self.blocks[name] = np.array(np.broadcast_arrays(cost, most), float)

    def at_least(self, bound: np.ndarray, **matrices: Any) -> None:
        """Require that the sum of each matrix times its block be `bound` or more."""
        self.rows.append((bound, matrices))

    def solve(self, choices: int) -> np.ndarray:
        """The first `choices` variables of a good solution.

        Unbroken shifts make a matrix whose linear programs have whole solutions (Veinott and
        Wagner, 1962), so the relaxation is nearly whole here. The integer search is left to settle
        only the choices that the relaxation uses, unless there are few in all.
        """
        cost, most = np.hstack(list(self.blocks.values()))
        matrix = sparse.block_array(
            [[matrices.get(name) for name in self.blocks] for _, matrices in self.rows]
        )
        rows = optimize.LinearConstraint(matrix, np.concatenate([row[0] for row in self.rows]))
        gap = _GAP if choices < _MANY_CHOICES else _GAP_FOR_MANY_CHOICES
        options = {"mip_rel_gap": gap, "node_limit": _MOST_NODES}

        def solution(least: np.ndarray, most: np.ndarray, whole: bool) -> np.ndarray:
            bounds = optimize.Bounds(least, most)
            result = optimize.milp(
                cost, integrality=whole, bounds=bounds, constraints=rows, options=dict(options)
            )
            if result.x is None:
                raise QlibError(f"The solver failed ({result.message}). Try fewer days or shifts.")
            return np.round(result.x, 5)

        least, is_choice = np.zeros(len(cost)), np.arange(len(cost)) < choices
        found = relaxed = solution(least, most, whole=False)
        if (relaxed % 1).any() and choices > FEW_CHOICES:
            least = np.floor(relaxed) * is_choice
            found = solution(least, np.where(is_choice, np.ceil(relaxed), most), whole=True)
        # A full pool can leave no way to round up among those choices, and then a penalty is paid.
        penalised = cost @ (found - relaxed) > _LACK_PENALTY / 2 * cost[:choices].max()
        if (found % 1).any() or penalised:
            found = solution(least, most, whole=True)
        return np.round(found[:choices]).astype(int)
