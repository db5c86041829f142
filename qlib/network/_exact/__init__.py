"""The exact engine: a forward pass over the graph of states that fit the log."""
