"""Who can reach a run: its dashboard, and its scheduler."""

import os
import socket
import subprocess
import sys
from urllib.error import HTTPError
from urllib.parse import urlsplit
from urllib.request import Request, urlopen

import pytest
from distributed import Client

from bwdask.cluster import access
from bwdask.cluster.batch import batch_cluster
from bwdask.cluster.config import ClusterConfig
from bwdask.cluster.launch import Resources
from bwdask.cluster.pages import hosting
from bwdask.cluster.tls import Identity
from tests.helpers import require

AS_NOBODY = """
import http.client, encodings.idna, os, sys
os.setuid(65534)
for path in sys.argv[2:]:
    connection = http.client.HTTPConnection(sys.argv[1])
    connection.request("GET", path)
    print(connection.getresponse().status)
"""
WEBSOCKET = {"Upgrade": "websocket", "Sec-WebSocket-Version": "13", "Sec-WebSocket-Key": "a2V5"}


def status(url, **headers):
    try:
        return urlopen(Request(url, headers=headers)).status
    except HTTPError as error:
        return error.code


def statuses_for_another_user(url, *paths):
    require(os.geteuid() == 0, "another user, which needs root,")
    command = [sys.executable, "-c", AS_NOBODY, urlsplit(url).netloc, *paths]
    return [*map(int, subprocess.run(command, capture_output=True, check=True).stdout.split())]


def test_another_user_of_the_machine_needs_the_token(client):
    with hosting(client, "mine") as page:
        page.publish("secret")
        assert page.url.endswith("/mine") and status(page.url) == 200
        private = ["/mine", "/mine?token=guess", "/status", "/info/main/logs.html", "/json/identity.json", "/mine/ws"]
        private += ["/info/task/static/a.js", "/mine/static/a.js"]
        assert statuses_for_another_user(page.url, *private) == [403] * len(private)
        assert statuses_for_another_user(page.url, f"/mine?token={access.TOKEN}") == [200]


def test_on_a_users_own_cluster_only_the_searchs_page_is_guarded(own_client):
    with hosting(own_client(0), "mine") as page:
        assert statuses_for_another_user(page.url, "/mine", "/health") == [403, 200]


def test_another_site_cannot_use_the_owners_browser(client):
    with hosting(client, "mine") as page:
        page.publish("secret")
        dashboard = page.url.removesuffix("/mine")
        assert status(page.url, Origin=dashboard) == 200
        assert status(page.url, Host="rebound.example") == 403
        for origin in ("http://other.example", "http://127.0.0.1:1", "null"):
            assert status(f"{dashboard}/status/ws", Origin=origin, **WEBSOCKET) == 403


@pytest.mark.parametrize("in_file", [None, "{dashboard: false}", "{dashboard_address: off}"])
def test_the_dashboard_can_be_switched_off(tmp_path, in_file):
    (tmp_path / "local.yaml").write_text(f"jobqueue: {{local: {{scheduler-options: {in_file}}}}}")
    choice = {"cluster": tmp_path / "local.yaml"} if in_file else {"dashboard_address": "off"}
    with Resources(workers=1, **choice).connect(tmp_path) as connection, hosting(connection.client, "mine") as page:
        assert page.url is None
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(("127.0.0.1", connection.client.scheduler_info()["services"]["dashboard"]))


def test_jobs_get_a_key_of_their_own_and_trust_only_the_scheduler(tmp_path):
    config = ClusterConfig("slurm", {"cores": 1, "memory": "1 GB"}, scheduler_options={"host": "127.0.0.1"})
    with batch_cluster(config, tmp_path, {"dashboard_address": "127.0.0.1:0", "dashboard": False}) as cluster:
        (file,) = tmp_path.glob("*.pem")
        schedulers = Identity(cluster.security.tls_scheduler_key, cluster.security.tls_scheduler_cert)
        script = cluster.job_script()
        assert "PRIVATE KEY" in script and schedulers.key not in script + file.read_text()
        with Client(cluster, set_as_default=False) as client:
            assert client.nthreads() == {}
        with cluster.job_cls("SCHEDULER", cores=1, memory="1 GB").job_file() as job_file:
            assert os.stat(job_file).st_mode & 0o777 == file.stat().st_mode & 0o777 == 0o600
