"""Shifts: who starts when, and what a schedule of your own is worth."""
