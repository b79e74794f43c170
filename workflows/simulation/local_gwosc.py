"""A stand-in for GWOSC on 127.0.0.1, which answers what the `gwosc` package asks about a run, and makes its files."""

import io
import json
import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest.mock import patch
from urllib.parse import parse_qsl, urlencode, urlsplit

from workflows.simulation.simulated_strain import SimulatedRun

# Pages are short, so that even a small run needs several.
_RESULTS_A_PAGE = 20


@dataclass(frozen=True)
class Answer:
    """An HTTP response. Its Content-Length is that of the `body`, unless the `headers` give another."""

    status: int
    body: bytes = b""
    headers: dict[str, str] = field(default_factory=dict)


class _Handler(BaseHTTPRequestHandler):
    server: "LocalGwosc"

    def do_GET(self) -> None:
        answer = self.server.answer(self.path)
        headers = {"Content-Length": str(len(answer.body))} | answer.headers
        self.send_response(answer.status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(answer.body)

    def log_message(self, *arguments: object) -> None:
        pass


class LocalGwosc(ThreadingHTTPServer):
    """Serves one run, in files of `seconds`. They have the run's own sample rate, whichever is asked for."""

    def __init__(self, name: str, run: SimulatedRun, seconds: int = 4096) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.name = name
        self.run = run
        self.seconds = seconds
        self.address = f"http://127.0.0.1:{self.server_port}"
        # LAL is not safe in threads.
        self._lal_lock = threading.Lock()

    def answer(self, request: str) -> Answer:
        """Answer a request for a path, with its query."""
        url = urlsplit(request)
        query = dict(parse_qsl(url.query))
        if url.path == "/api/v2/runs":
            return self._page(url.path, query, [self._describe_run()])
        if url.path == f"/api/v2/runs/{self.name}/strain-files":
            return self._page(url.path, query, self._list_files(query))
        if url.path.startswith("/data/"):
            return self._strain_file(url.path)
        return Answer(404)

    def _describe_run(self) -> dict:
        observing = self.run.observing
        return {
            "name": self.name,
            "gps_start": int(min(times.min() for times in observing.values())),
            "gps_end": int(max(times.max() for times in observing.values())),
            "detectors": list(observing),
        }

    def _list_files(self, query: dict[str, str]) -> list[dict]:
        """List the files in which the detector observes at all. They start at multiples of their length."""
        detector = query["detector"]
        prefix = f"{detector[0]}-{detector}_GWOSC_{self.name}_{query['sample-rate']}KHZ_R1"
        first_start = int(query["start"]) // self.seconds * self.seconds
        files = []
        for start in range(first_start, int(query["stop"]), self.seconds):
            if self.run.live(detector, start, self.seconds).any():
                url = f"{self.address}/data/{prefix}-{start}-{self.seconds}.hdf5"
                files.append({"gps_start": start, "detector": detector, "hdf5_url": url})
        return files

    def _page(self, path: str, query: dict[str, str], results: list[dict]) -> Answer:
        number = int(query.get("page", 1))
        n_pages = max(1, math.ceil(len(results) / _RESULTS_A_PAGE))
        next_url = f"{self.address}{path}?{urlencode(query | {'page': number + 1})}"
        page = {
            "num_pages": n_pages,
            "next": next_url if number < n_pages else None,
            "results": results[(number - 1) * _RESULTS_A_PAGE : number * _RESULTS_A_PAGE],
        }
        return Answer(200, json.dumps(page).encode())

    def _strain_file(self, path: str) -> Answer:
        _, description, start, _ = path.split("-")
        detector = description[:2]
        file = io.BytesIO()
        with self._lal_lock:
            self.run.write(file, detector, int(start), self.seconds)
        return Answer(200, file.getvalue())

    @contextmanager
    def standing_in(self) -> Iterator[None]:
        """Serve in a thread, and point this process, and those that it starts, at this server."""
        threading.Thread(target=self.serve_forever, kwargs={"poll_interval": 0.05}, daemon=True).start()
        try:
            with patch.dict(os.environ, GWOSC_SERVER_URL=self.address, no_proxy="127.0.0.1"):
                yield
        finally:
            self.shutdown()
            self.server_close()
