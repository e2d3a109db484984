"""Message types, their msgpack codec and the ZeroMQ transport. See docs/reference/wire.md."""

from lossyloop.protocol.messages import VERSION

__all__ = ["VERSION"]
