"""Admits only the listed public key to each link that binds, by ZAP (rfc.zeromq.org/spec/27).

Without it, CURVE admits anyone who knows a node's public key. pyzmq's own authenticators need an
event loop that Python does not use on Windows.
"""

import threading
from contextlib import suppress

import zmq
from zmq.utils import z85

_ENDPOINT = "inproc://zeromq.zap.01"


class Authenticator:
    """Its thread ends when the context is terminated."""

    def __init__(self, context: "zmq.Context[zmq.Socket[bytes]]") -> None:
        self._admitted: dict[bytes, bytes] = {}
        self._socket = context.socket(zmq.REP)
        try:
            self._socket.linger = 0
            self._socket.bind(_ENDPOINT)
            threading.Thread(target=self._serve, daemon=True).start()
        except (RuntimeError, zmq.ZMQError) as error:
            self._socket.close()
            raise OSError(f"This node cannot check keys, and so will not start: {error}.") from None

    def admit(self, domain: str, public_key: bytes) -> None:
        self._admitted[domain.encode()] = z85.decode(public_key)

    def _serve(self) -> None:
        with self._socket as socket, suppress(zmq.ContextTerminated):
            while True:
                socket.send_multipart(self._answer(socket.recv_multipart()))

    def _answer(self, request: list[bytes]) -> list[bytes]:
        version, request_id, domain, _address, _identity, mechanism, *credentials = request
        listed = mechanism == b"CURVE" and credentials == [self._admitted.get(domain)]
        status = b"200" if listed else b"400"
        return [version, request_id, status, b"", b"", b""]
