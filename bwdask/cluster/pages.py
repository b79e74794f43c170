"""A page of the caller's on Dask's dashboard. The driver leaves its HTML on the scheduler, which serves it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

from distributed import Client

from bwdask.cluster.insides import Served, add_page, leave_snapshot, remove_page
from bwdask.console import warn


class Page:
    """`url` is None where the cluster has no dashboard."""

    def __init__(self, client: Client, served: Served | None) -> None:
        self._client, self._served = client, served
        self.url = served and _dashboard_url(client, served) + served.route

    def publish(self, html: str) -> None:
        if self._served:
            self._client.run_on_scheduler(leave_snapshot, self._served.route, html)


def _dashboard_url(client: Client, served: Served) -> str:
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


@contextmanager
def hosting(client: Client, name: str) -> Iterator[Page]:
    """Serve a page at /name. Each visitor gets the HTML that was last published."""
    fields = client.run_on_scheduler(add_page, name)
    served = fields and Served(*fields)
    try:
        yield Page(client, served)
    finally:
        # The scheduler may be gone, and the page with it.
        with suppress(Exception):
            if served:
                client.run_on_scheduler(remove_page, served.route)
