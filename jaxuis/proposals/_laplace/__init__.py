"""Laplace's approximation, by Newton's method."""

# Pickles of format 1 look for this class here.
from jaxuis.proposals._laplace.newton import LaplaceInfo

__all__ = ["LaplaceInfo"]
