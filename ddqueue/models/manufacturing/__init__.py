"""Unreliable machines that make one product for stock, under a hedging point policy."""

from ddqueue.models.manufacturing.description import Machine, Manufacturing

__all__ = ["Machine", "Manufacturing"]
