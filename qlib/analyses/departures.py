"""What the departures report decides."""

__all__: list[str] = []
