"""Mixtures that are fitted to a target, or to its draws, on the host."""
