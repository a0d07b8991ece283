"""Chains given as matrices."""

from ddqueue.models.matrix.description import MarkovChain

__all__ = ["MarkovChain"]
