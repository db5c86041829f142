"""From a network and a log to posterior draws, by either engine."""
