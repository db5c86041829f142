"""What the calls report decides, in three parts that a log may or may not allow.

`TimeOfDay` is the forecast and the plan for the days ahead. `SteadyLoad` stands in for it where the
log shows no daily profile. `States` is the modulated queue, fitted call by call.
"""

from qlib.analyses.calls._analysis import Analysis, analyse
from qlib.analyses.calls._example import example
from qlib.analyses.calls._states import States
from qlib.analyses.calls._steady_load import SteadyLoad
from qlib.analyses.calls._time_of_day import TimeOfDay

__all__ = ["Analysis", "States", "SteadyLoad", "TimeOfDay", "analyse", "example"]
