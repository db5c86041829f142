"""Whether the model fits: the counts, the service times, the occupancy and the waits."""
