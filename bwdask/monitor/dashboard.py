"""The dashboard's page: the view of a run, with the script that keeps it fresh. `cluster/pages.py` serves it."""

from bwdask.monitor.markup import environment
from bwdask.monitor.status import Status


def whole_page(title: str, status: Status, view_html: str) -> str:
    """Wrap the HTML of a `View` in a page. Once the run has ended, the browser's tab says how."""
    tab_title = f"({status.state}) {title}" if status.outcome else title
    return environment().get_template("dashboard.html").render(title=tab_title, view=view_html)
