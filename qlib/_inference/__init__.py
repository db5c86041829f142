"""Samplers and estimates that know nothing of queues."""
