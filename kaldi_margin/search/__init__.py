"""Lattices and graphs as flat arrays: Viterbi, forward-backward, N-best."""
