"""The long-run behaviour of a queue in slots with known rates."""
