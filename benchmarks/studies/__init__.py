"""Measurements on real data and of false alarms, each run as a module."""
