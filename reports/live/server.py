"""Serves the live page: four files of our own and a run's news. No address names any other."""

import ipaddress
import json
import socket
import sys
import threading
import time
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from pathlib import Path
from socketserver import ThreadingTCPServer
from typing import Any
from urllib.parse import parse_qs, urlsplit

from lossyloop.reports.live.feed import Feed
from lossyloop.scenario.errors import ScenarioError

LOOPBACK = "127.0.0.1"

_FILES = {
    "/": ("live/page.html", "text/html"),
    "/page.css": ("live/page.css", "text/css"),
    "/report.css": ("pages/page.css", "text/css"),
    "/page.js": ("live/page.js", "text/javascript"),
}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
        "img-src data:; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
}
_OPEN_PAGE_SECONDS = 2.0  # a page that is open asks more often, even in a hidden tab


class LiveServer(ThreadingTCPServer):
    """Binds at once, and serves from `follow` until the end of its `with` block."""

    allow_reuse_address = sys.platform != "win32"  # there it would share a port that is in use
    daemon_threads = True

    def __init__(self, host: str = LOOPBACK, port: int = 0) -> None:
        self._host = host
        self._feed: Feed | None = None
        self._lock = threading.Lock()
        self._last_asked = self._last_told_end = -float("inf")
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), _Handler)
        except (OSError, TypeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise ScenarioError(
                f"The page cannot be served on {host}, port {port}: {cause}. "
                "Choose another --host or --port."
            ) from None

    @property
    def is_loopback(self) -> bool:
        return ipaddress.ip_address(self.socket.getsockname()[0]).is_loopback

    @property
    def url(self) -> str:
        address = ipaddress.ip_address(self.socket.getsockname()[0])
        if address.is_unspecified:
            return f"http://localhost:{self.server_address[1]}/"
        host = f"[{address}]" if address.version == 6 else address
        return f"http://{host}:{self.server_address[1]}/"

    def follow(self, folder: Path) -> None:
        self._feed = Feed(folder)
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def let_page_see_the_end(self) -> None:
        """Waits a moment, if a page is open."""
        ended = time.monotonic()
        if ended - self._last_asked > _OPEN_PAGE_SECONDS:
            return
        while self._last_told_end < ended and time.monotonic() < ended + _OPEN_PAGE_SECONDS:
            time.sleep(0.02)

    def __exit__(self, *_: object) -> None:
        if self._feed:
            self.shutdown()
        self.server_close()

    def news(self, run: str, after: int) -> dict[str, Any]:
        assert self._feed is not None
        with self._lock:
            self._last_asked = time.monotonic()
            return self._feed.news(run, after)

    def note_told(self, status: str, asked: float) -> None:
        if status not in ("waiting", "running"):
            self._last_told_end = asked

    def answers_to(self, name: str | None) -> bool:
        """A site could point its own name at this machine, and so read the page from a browser."""
        try:
            ipaddress.ip_address(name or "")
        except ValueError:
            return name in ("localhost", self._host.lower())
        return True

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError):  # a tab was closed
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: LiveServer
    timeout = 10

    def do_GET(self) -> None:
        try:
            host = urlsplit(f"//{self.headers.get('Host', '')}").hostname
            address = urlsplit(self.path)
            query = parse_qs(address.query)
            run, after = query.get("run", [""])[0], int(query.get("after", ["-1"])[0])
        except ValueError:
            self.send_error(HTTPStatus.BAD_REQUEST)
            return
        if not self.server.answers_to(host):
            self.send_error(HTTPStatus.FORBIDDEN, "Open the page by localhost or an IP address")
        elif address.path == "/news":
            asked = time.monotonic()
            news = self.server.news(run, after)
            self._send(json.dumps(news).encode(), "application/json")
            self.server.note_told(news["status"], asked)
        elif address.path in _FILES:
            name, media_type = _FILES[address.path]
            self._send(files("lossyloop.reports").joinpath(name).read_bytes(), media_type)
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def _send(self, content: bytes, media_type: str) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", f"{media_type}; charset=utf-8")
        self.send_header("Content-Length", str(len(content)))
        for name, value in _HEADERS.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, format: str, *args: Any) -> None:
        """Ten requests a second are no news."""
