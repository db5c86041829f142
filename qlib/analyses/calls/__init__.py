"""What the calls report decides, in parts that a log may or may not allow.

`TimeOfDay` is the forecast of the days ahead, and `Staffing` the plan for them. `SteadyLoad` stands
in for both where the log shows no daily profile. `States` is the modulated queue, call by call.
"""

from qlib.analyses.calls._analysis import Analysis, analyse
from qlib.analyses.calls._example import example
from qlib.analyses.calls._staffing import Staffing
from qlib.analyses.calls._states import States
from qlib.analyses.calls._steady_load import SteadyLoad
from qlib.analyses.calls._time_of_day import TimeOfDay

__all__ = ["Analysis", "Staffing", "States", "SteadyLoad", "TimeOfDay", "analyse", "example"]
