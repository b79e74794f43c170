"""Serving one HTML page that keeps changing, over plain HTTP.

A browser asks for the page again and again, with the ETag of the version that it has. The answer waits until there is
a newer version. So the browser needs no timer, which it would slow to once a minute in a background tab.
"""

import asyncio
import time
import uuid
from datetime import timedelta

from tornado.locks import Condition
from tornado.web import RequestHandler

# A request waits at most this long for a new version: well within the minute after which proxies give up.
_LONGEST_WAIT = timedelta(seconds=10)
# A browser that has asked within this many seconds is taken to be watching.
_WATCHING_SECONDS = 15
# The seconds that such a browser gets to fetch the last version. A choice: a few round trips on a slow link.
_FAREWELL_SECONDS = 1.5


class LivePage:
    """The latest version of a page. Use it only on the event loop of the server."""

    def __init__(self) -> None:
        self.changed = Condition()
        self.last_asked = -float("inf")
        self.publish("")

    def publish(self, html: str) -> None:
        """Replace the page, and answer the requests that wait."""
        self.html = html
        self.etag = f'"{uuid.uuid4().hex}"'
        self.changed.notify_all()

    async def farewell(self) -> None:
        """Give any watching browser the time to fetch the last version. Await this before the server stops."""
        if time.monotonic() - self.last_asked < _WATCHING_SECONDS:
            await asyncio.sleep(_FAREWELL_SECONDS)
        self.changed.notify_all()


class PageHandler(RequestHandler):
    """Answers requests for a `LivePage`, which its route passes as `page`."""

    def initialize(self, page: LivePage) -> None:
        self._page = page

    def compute_etag(self) -> str:
        # Tornado answers 304, with no body, if the request has the same ETag.
        return self._page.etag

    async def get(self) -> None:
        page = self._page
        page.last_asked = time.monotonic()
        if not page.html or page.etag in self.request.headers.get("If-None-Match", ""):
            await page.changed.wait(_LONGEST_WAIT)
        self.set_header("Cache-Control", "no-store")
        self.write(page.html)
