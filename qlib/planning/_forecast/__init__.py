"""The model of the calls in each interval, and draws of the days to come."""
