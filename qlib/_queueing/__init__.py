"""Queueing theory that several models need: Erlang formulas, service laws and serving."""
