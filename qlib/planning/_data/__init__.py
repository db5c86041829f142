"""A log as counts on a grid of intervals, and what it shows of service and patience."""
