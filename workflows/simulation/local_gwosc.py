"""A stand-in for GWOSC on 127.0.0.1, which answers what the `gwosc` package asks about a run, and makes its files."""

import io
import json
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest.mock import patch
from urllib.parse import parse_qsl, urlencode, urlsplit

from workflows.simulation.simulated_strain import SimulatedRun

_PAGE = 20


class _Handler(BaseHTTPRequestHandler):
    server: "LocalGwosc"

    def do_GET(self) -> None:
        status, body, length = self.server.answer(self.path)
        self.send_response(status)
        self.send_header("Content-Length", str(length))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments: object) -> None:
        pass


class LocalGwosc(ThreadingHTTPServer):
    """Serves one run, in files of `seconds`. They have the run's own sample rate, whichever is asked for."""

    def __init__(self, name: str, run: SimulatedRun, seconds: int = 4096) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.name, self.run, self.seconds = name, run, seconds
        self.address = f"http://127.0.0.1:{self.server_port}"
        self.first = int(min(times.min() for times in run.observing.values()))
        self.last = int(max(times.max() for times in run.observing.values()))
        self._making = threading.Lock()

    def _files(self, query: dict[str, str]) -> list[dict]:
        detector, size = query["detector"], self.seconds
        prefix = f"{detector[0]}-{detector}_GWOSC_{self.name}_{query['sample-rate']}KHZ_R1"
        return [
            {"gps_start": start, "detector": detector, "hdf5_url": f"{self.address}/data/{prefix}-{start}-{size}.hdf5"}
            for start in range(int(query["start"]) // size * size, int(query["stop"]), size)
            if self.run.live(detector, start, size).any()
        ]

    def _page(self, path: str, query: dict[str, str], results: list[dict]) -> bytes:
        number, count = int(query.get("page", 1)), max(1, -(-len(results) // _PAGE))
        following = f"{self.address}{path}?{urlencode(query | {'page': number + 1})}" if number < count else None
        return json.dumps(
            {"num_pages": count, "next": following, "results": results[(number - 1) * _PAGE :][:_PAGE]}
        ).encode()

    def answer(self, request: str) -> tuple[int, bytes, int]:
        """The status, the body, and the length that is announced for it."""
        path, query = urlsplit(request).path, dict(parse_qsl(urlsplit(request).query))
        if path == "/api/v2/runs":
            run = {"name": self.name, "gps_start": self.first, "gps_end": self.last, "detectors": [*self.run.observing]}
            body = self._page(path, query, [run])
        elif path == f"/api/v2/runs/{self.name}/strain-files":
            body = self._page(path, query, self._files(query))
        elif path.startswith("/data/"):
            _, description, start, _ = path.split("-")
            # LAL is not safe in threads.
            with self._making:
                self.run.write(file := io.BytesIO(), description[:2], int(start), self.seconds)
            body = file.getvalue()
        else:
            return 404, b"", 0
        return 200, body, len(body)

    @contextmanager
    def standing_in(self) -> Iterator[None]:
        """Serve, and point this process and those that it starts here."""
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()
        try:
            with patch.dict(os.environ, GWOSC_SERVER_URL=self.address, no_proxy="127.0.0.1"):
                yield
        finally:
            self.shutdown()
            self.server_close()
