"""A log of tasks, checked and put in order."""
