"""What the calls report decides."""

__all__: list[str] = []
