"""The three stages of the Gibbs sampler, and the chain that runs them."""
