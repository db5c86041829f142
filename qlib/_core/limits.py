"""Sizes past which qlib refuses at once rather than run out of memory (see docs/formats.md)."""

ROWS = 20_000_000
STATES = 16
SERVERS = 100_000
SLOTS = 50_000_000
DRAWS = 10_000_000
