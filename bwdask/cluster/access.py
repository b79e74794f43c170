"""Who may read the dashboard: its owner, from the machine that serves it, and whoever has the run's token."""

import os
import re
import secrets
import socket
import sys
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from tornado.routing import Matcher, Rule
from tornado.web import Application, RequestHandler

TOKEN = secrets.token_urlsafe(24)
# Linux lists each TCP connection here, with the user that opened it.
CONNECTIONS = Path("/proc/net/tcp")
_ESTABLISHED = "01"


def is_loopback(host: str | None) -> bool:
    with suppress(ValueError):
        return host == "localhost" or ip_address(host or "").is_loopback
    return False


def _as_listed(address: tuple) -> str:
    """A host and port as Linux lists them: the host's 32-bit words in this machine's byte order, in hexadecimal."""
    packed = ip_address(address[0]).packed
    words = [int.from_bytes(packed[start : start + 4], sys.byteorder) for start in range(0, len(packed), 4)]
    return "".join(f"{word:08X}" for word in words) + f":{address[1]:04X}"


def _is_from_owner(connection: socket.socket) -> bool:
    """Whether this process's user opened the other end, as a browser on this machine or an SSH tunnel does."""
    with suppress(OSError):
        other_end = [_as_listed(connection.getpeername()), _as_listed(connection.getsockname()), _ESTABLISHED]
        table = CONNECTIONS if connection.family == socket.AF_INET else CONNECTIONS.with_name("tcp6")
        rows = map(str.split, table.read_text().splitlines())
        return any(row[1:4] == other_end and int(row[7]) == os.getuid() for row in rows)
    return False


def _is_allowed(request: Any) -> bool:
    # Another site's page could otherwise open a websocket through the owner's own browser.
    own_hosts = (request.host, request.headers.get("X-Forwarded-Host"))
    if "Origin" in request.headers and urlsplit(request.headers["Origin"]).netloc not in own_hosts:
        return False
    if any(secrets.compare_digest(given, TOKEN.encode()) for given in request.query_arguments.get("token", [])):
        return True
    # A site can point its own name at 127.0.0.1, so the name by which we were called counts too.
    return is_loopback(request.host_name.strip("[]")) and _is_from_owner(request.connection.stream.socket)


class _Strangers(Matcher):
    """Matches the requests to refuse."""

    def __init__(self, path_pattern: str) -> None:
        self._guarded = re.compile(path_pattern)

    def match(self, request: Any) -> dict | None:
        return {} if self._guarded.match(request.path) and not _is_allowed(request) else None


class _Refusal(RequestHandler):
    def prepare(self) -> None:
        self.set_status(403)
        self.finish("This dashboard is private. Add the ?token=... of the address that the run printed.")


def guard(application: Application, path_pattern: str) -> None:
    """Refuse strangers the paths that begin with a regular expression."""
    application.add_handlers(".*", [Rule(_Strangers(path_pattern), _Refusal)])
