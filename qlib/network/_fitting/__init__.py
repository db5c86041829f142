"""From a network and a log to a `Fit`, by either engine."""
