"""Open networks of finite queues: the description, its rules of movement, and its measures."""

from ddqueue.models.network.description import Network, Queue, Source

__all__ = ["Network", "Queue", "Source"]
