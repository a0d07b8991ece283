"""Chains described by integer variables and the events that change them."""

from ddqueue.models.events.description import Event, Events

__all__ = ["Event", "Events"]
