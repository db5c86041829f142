"""The Markov-modulated Erlang-A queue."""
