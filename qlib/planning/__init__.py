"""From a log to tomorrow's staffing: `fit`, `forecast`, `staff`, then `check` and `backtest`."""

from qlib._core.checks import Checks
from qlib._released import keep_released
from qlib.planning._checks.backtest import Backtest, backtest
from qlib.planning._checks.check import check
from qlib.planning._checks.entry import fit, forecast
from qlib.planning._checks.replay import effective_agents, replay
from qlib.planning._forecast.likelihood import log_likelihood
from qlib.planning._forecast.parts import parts, plot_parts
from qlib.planning._forecast.plots import plot_forecast, plot_profile
from qlib.planning._forecast.scenario import scenario
from qlib.planning._forecast.update import update
from qlib.planning._shifts.review import Review, review
from qlib.planning._shifts.roster import Roster, roster
from qlib.planning._shifts.shift import Shift
from qlib.planning._staffing.callers import Backlog
from qlib.planning._staffing.evaluate import compare_schedules, evaluate, simulate
from qlib.planning._staffing.long_run import staff_long_run
from qlib.planning._staffing.plots import plot_long_run, plot_plan
from qlib.planning._staffing.staff import staff
from qlib.planning._staffing.steady import agents_needed
from qlib.planning._staffing.targets import Costs, Target

__all__ = [
    "Backlog",
    "Backtest",
    "Checks",
    "Costs",
    "Review",
    "Roster",
    "Shift",
    "Target",
    "agents_needed",
    "backtest",
    "check",
    "compare_schedules",
    "effective_agents",
    "evaluate",
    "fit",
    "forecast",
    "log_likelihood",
    "parts",
    "plot_forecast",
    "plot_long_run",
    "plot_parts",
    "plot_plan",
    "plot_profile",
    "replay",
    "review",
    "roster",
    "scenario",
    "simulate",
    "staff",
    "staff_long_run",
    "update",
]

keep_released(globals())
