"""The states of a network and the moves between them, which both engines walk."""
