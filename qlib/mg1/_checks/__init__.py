"""Whether the model fits: the gaps, a rival family, and the columns that it did not use."""
