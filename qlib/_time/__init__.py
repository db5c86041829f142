"""Units, clocks, periods of observation and rounded stamps."""
