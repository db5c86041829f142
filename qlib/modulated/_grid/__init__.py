"""The default sampler, whose cost follows the number of switches and not the number of calls.

Scatter candidate times over the log at a fixed rate Ω, and let the hidden state change only at
those, by the matrix I + G / Ω. That is the same Markov process (uniformization), and given this
random grid it is a short hidden Markov chain (Rao and Teh, 2013). A sweep

1. moves all the parameters by Hamiltonian Monte Carlo, with the states on the grid summed out;
2. draws those states;
3. draws the parameters again from their conjugate laws, as in the paper's stage 3;
4. keeps the times at which the state changed, and draws the rest of the grid afresh.

Each step leaves the exact posterior as it is, whatever Ω may be.
"""
