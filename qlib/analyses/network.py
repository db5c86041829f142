"""What the network report decides."""

__all__: list[str] = []
