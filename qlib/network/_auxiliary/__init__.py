"""The auxiliary engine: the paper's sampler, for logs whose graph is too large."""
