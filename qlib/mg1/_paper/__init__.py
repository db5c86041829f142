"""Shestopaloff and Neal's own sampler and experiment."""
