"""From a forecast and a target to the agents needed."""
