"""Logs simulated from a network with known rates."""
