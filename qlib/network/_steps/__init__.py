"""Event logs, which show every step of a task: the network is drafted, and nothing is hidden."""
