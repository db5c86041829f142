"""Logs as people save them, read into the one tidy table that every model takes."""

from qlib.logs._read import as_log, read_departures, read_log, read_services, read_steps, set_aside

__all__ = ["as_log", "read_departures", "read_log", "read_services", "read_steps", "set_aside"]
