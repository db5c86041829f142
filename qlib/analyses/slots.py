"""What the slots report decides."""

__all__: list[str] = []
