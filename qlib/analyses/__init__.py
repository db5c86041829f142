"""All that a report decides, as plain functions: a log goes in, and results to present come out.

There is a module for each report, and each has `analyse(log, ...)`, whose arguments are the
report's parameters, and `example(seed)`, the simulated log that the report shows without a file.
"""

from qlib.analyses import calls, departures, network, slots
from qlib.analyses._reading import reader_options

__all__ = ["calls", "departures", "network", "reader_options", "slots"]
