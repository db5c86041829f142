"""From a file to columns of text, numbers, stamps and durations."""
