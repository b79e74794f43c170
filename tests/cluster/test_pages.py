import dask
import pytest

from bwdask.cluster.access import TOKEN
from bwdask.cluster.pages import hosting


@pytest.mark.parametrize(
    ("template", "url", "warned"),
    [
        ("{scheme}://{host}:{port}/status", "http://127.0.0.1:{port}/under/mine", False),
        ("{HUB}proxy/{port}/under/status", "/user/me/proxy/{port}/under/mine?token={token}", False),
        ("{HUB}proxy/{port}/under/", "/user/me/proxy/{port}/under/mine?token={token}", False),
        ("{UNSET_HUB}proxy/{port}/status", "http://127.0.0.1:{port}/under/mine", True),
    ],
)
def test_the_address_follows_dasks_link_template_if_it_can(own_client, monkeypatch, capfd, template, url, warned):
    monkeypatch.setenv("HUB", "/user/me/")
    with dask.config.set({"distributed.dashboard.link": template}):
        client = own_client(0, scheduler_kwargs={"http_prefix": "/under"})
        with hosting(client, "mine") as page:
            assert page.url == url.format(port=client.scheduler_info()["services"]["dashboard"], token=TOKEN)
    assert ("needs the variable 'UNSET_HUB'" in capfd.readouterr().err) == warned


def test_a_cluster_without_a_dashboard_has_no_address(own_client):
    with hosting(own_client(0, dashboard_address=None), "mine") as page:
        page.publish("nothing")
        assert page.url is None
