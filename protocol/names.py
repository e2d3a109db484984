"""Finds the address of a peer that is named by host, without ever making a node wait.

ZeroMQ would look the name up on the one thread that serves all links, at every reconnection, and
would try a single address of a single family.
"""

import socket
import threading
import time
from contextlib import suppress

_PAUSE_SECONDS = 0.2  # between two look-ups
_CONNECT_SECONDS = 2.0  # for each address of a host that has several


class HostFinder:
    def __init__(self, host: str, port: int) -> None:
        self._host, self._port = host, port
        self._search: threading.Thread | None = None
        self.address: str | None = None  # the latest find, as tcp://IP:PORT
        self.trouble = f"the look-up of {host} has not answered"

    def refresh(self) -> None:
        """Look again, unless a search is under way. It returns at once."""
        if self._search is None or not self._search.is_alive():
            self._search = threading.Thread(target=self._find, daemon=True)
            self._search.start()

    def _find(self) -> None:
        try:
            candidates = self._look_up()
        except (OSError, UnicodeError) as error:
            self.trouble = f"the look-up of {self._host} failed: {error}"
        else:
            self.trouble = ""
            self._choose(candidates)
        time.sleep(_PAUSE_SECONDS)

    def _look_up(self) -> list[str]:
        """IPv4 first, since that is what a node binds unless told otherwise."""
        ipv4, ipv6 = [], []
        for *_, where in socket.getaddrinfo(self._host, self._port, type=socket.SOCK_STREAM):
            if len(where) == 2:
                ipv4.append(str(where[0]))
            else:
                host, _, _, interface = where
                ipv6.append(f"{host}%{interface}" if interface else host)
        return list(dict.fromkeys(ipv4 + ipv6))

    def _choose(self, candidates: list[str]) -> None:
        for candidate in candidates:
            if len(candidates) == 1 or self._listens(candidate):
                host = f"[{candidate}]" if ":" in candidate else candidate
                self.address = f"tcp://{host}:{self._port}"
                return

    def _listens(self, candidate: str) -> bool:
        with suppress(OSError), socket.create_connection((candidate, self._port), _CONNECT_SECONDS):
            return True
        return False
