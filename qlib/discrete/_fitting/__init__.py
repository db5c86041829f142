"""The priors, the likelihood and the samplers."""
