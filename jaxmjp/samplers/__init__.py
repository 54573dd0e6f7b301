"""Markov kernels on rates and paths, and their warm-ups."""
