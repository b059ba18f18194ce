"""Annealed importance sampling that tunes itself."""
