"""The exact likelihood of departure gaps, and the posterior that uses it."""
