"""From a log, or from counts, to a history in slots."""
