"""A page of the caller's on Dask's dashboard. The driver leaves its HTML on the scheduler, which serves it."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from typing import NamedTuple
from urllib.parse import urlsplit

from distributed import Client, Scheduler
from tornado.web import Application

from bwdask.cluster import access
from bwdask.cluster.insides import WebServer
from bwdask.cluster.page_handler import LivePage, PageHandler
from bwdask.console import warn

# On the scheduler: each page and the Tornado application that serves it, by scheduler and route.
_pages: dict[tuple[str, str], tuple[LivePage, Application]] = {}


class _Served(NamedTuple):
    """Where a page is. `owner` is the user that needs no token there, or None if that machine cannot tell users."""

    host: str
    port: int
    scheduler: str
    prefix: str
    route: str
    token: str
    owner: int | None


def _add_page(name: str, dask_scheduler: Scheduler) -> tuple | None:
    """Serve a page at the first free route of /name, /name-2, ... Returns `_Served`, or None without a dashboard."""
    web = WebServer(dask_scheduler)
    if web.dashboard is None:
        return None
    routes = (f"/{name}-{number}".removesuffix("-1") for number in count(1))
    route = next(route for route in routes if (dask_scheduler.id, route) not in _pages)
    path = re.escape(web.dashboard.prefix + route) + "/?$"
    page = LivePage()
    application = Application([(path, PageHandler, {"page": page})])
    access.guard(web.router, path)
    web.router.add_application(application)
    _pages[dask_scheduler.id, route] = (page, application)
    owner = os.getuid() if access.CONNECTIONS.exists() else None
    return web.server.address, web.server.port, dask_scheduler.address, web.dashboard.prefix, route, access.TOKEN, owner


def _publish(route: str, html: str, dask_scheduler: Scheduler) -> None:
    page, _ = _pages[dask_scheduler.id, route]
    page.publish(html)


async def _remove_page(route: str, dask_scheduler: Scheduler) -> None:
    page, application = _pages[dask_scheduler.id, route]
    await page.farewell()
    del _pages[dask_scheduler.id, route]
    WebServer(dask_scheduler).router.applications.remove(application)


def _dashboard_url(client: Client, served: _Served) -> str:
    """Dask's link names the scheduler's host, wherever the dashboard listens. One through a proxy is left as it is."""
    scheduler = urlsplit(served.scheduler).hostname or ""
    host = scheduler if served.host in ("0.0.0.0", "::") else served.host
    direct = f"[{host}]:{served.port}" if ":" in host else f"{host}:{served.port}"
    try:
        link = str(client.dashboard_link)
    except (LookupError, ValueError, AttributeError, TypeError) as error:
        fault = f"needs the variable {error}, which is not set" if isinstance(error, KeyError) else "is not valid"
        warn(f"Dask's setting distributed.dashboard.link {fault}, so it is unused.")
        return f"http://{direct}{served.prefix}"
    parts = urlsplit(link)
    if (parts.netloc, parts.path) == (f"{scheduler}:{served.port}", "/status"):
        return f"{parts.scheme}://{direct}{served.prefix}"
    return link.removesuffix("/status").rstrip("/")


class Page:
    """`url` is None where the cluster has no dashboard. It holds the token if its visitor could need that."""

    def __init__(self, client: Client, served: _Served | None) -> None:
        self._client = client
        self._served = served
        self.url: str | None = None
        if served:
            self.url = _dashboard_url(client, served) + served.route
            is_local = access.is_loopback(urlsplit(self.url).hostname) and served.owner == os.getuid()
            self.url += "" if is_local else f"?token={served.token}"

    def publish(self, html: str) -> None:
        if self._served:
            self._client.run_on_scheduler(_publish, self._served.route, html)


@contextmanager
def hosting(client: Client, name: str) -> Iterator[Page]:
    """Serve a page at /name. On the way out, a browser that is watching gets a moment to fetch the last version."""
    fields = client.run_on_scheduler(_add_page, name)
    served = _Served(*fields) if fields else None
    try:
        yield Page(client, served)
    finally:
        # The scheduler may be gone, and the page with it.
        with suppress(Exception):
            if served:
                client.run_on_scheduler(_remove_page, served.route)
