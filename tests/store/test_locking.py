"""Two nodes and one store. The other node is a process with its own host name and its own mount of the folder.

That mount is bindfs, whose `flock` reaches no other, as on Lustre with `localflock` or NFS with `nolock`.
"""

import errno
import fcntl
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

import bwdask
from bwdask.store import locking
from bwdask.store.files import writing
from bwdask.store.locking import is_locked, locked
from tests.helpers import require, wait_for

OTHER_NODE = """
import sys
from pathlib import Path
from bwdask.store.files import writing
from bwdask.store.locking import locked
with locked(store := Path(sys.argv[1])), writing(store) as target:
    while True:
        target.put("file", b"theirs")
"""


@pytest.fixture
def other_node(tmp_path):
    """A writer on node2 that is for ever in the middle of a write to tmp_path/store."""
    require(os.geteuid() == 0 and shutil.which("bindfs"), "bindfs, with root,")
    store = tmp_path / "store"
    mount = tmp_path / "mount"
    store.mkdir()
    mount.mkdir()
    with subprocess.Popen(["bindfs", "-f", store, mount]) as file_system:
        wait_for(lambda: os.path.ismount(mount), 10)
        command = ["unshare", "--uts", "sh", "-c", 'hostname node2; exec "$@"', "-", sys.executable, "-c", OTHER_NODE]
        with subprocess.Popen([*command, mount], stderr=subprocess.PIPE, text=True) as writer:
            try:
                wait_for((store / "file").exists, 60)
                yield writer
            finally:
                writer.kill()
                writer.wait()
                file_system.terminate()


def test_a_live_writer_on_another_node_holds_and_a_silent_one_is_fenced_off(tmp_path, other_node, monkeypatch):
    store = tmp_path / "store"
    with open(store / ".lock") as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    assert is_locked(store)
    with pytest.raises(bwdask.InputError, match=f"in use .*process {other_node.pid} on node2"), locked(store):
        pass
    other_node.send_signal(signal.SIGSTOP)
    monkeypatch.setattr(locking, "SILENCE", 1)
    with locked(store), writing(store) as target:
        target.put("file", b"ours")
        other_node.send_signal(signal.SIGCONT)
        assert "has lost its lock" in other_node.communicate(timeout=30)[1]
        assert (store / "file").read_bytes() == b"ours" and is_locked(store)
    assert not is_locked(store)


@pytest.fixture
def no_flock(monkeypatch):
    def absent(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", absent)
    monkeypatch.setattr(locking, "_BEAT", 0.02)


def test_without_flock_one_of_many_wins_and_a_dead_writer_here_delays_nobody(tmp_path, no_flock):
    with subprocess.Popen(["true"]) as dead:
        (tmp_path / ".writer" / f"{dead.pid}@here@{locking._machine()}@0").mkdir(parents=True)
    inside = []
    refused = []

    def contend(number):
        with suppress(bwdask.InputError), locked(tmp_path):
            inside.append(number)
            return wait_for(lambda: len(inside + refused) == 8, 20)
        refused.append(number)

    began = time.monotonic()
    with ThreadPoolExecutor(8) as threads:
        list(threads.map(contend, range(8)))
    assert len(inside) == 1 and time.monotonic() - began < locking.SILENCE
    assert [path.name for path in tmp_path.iterdir()] == [".lock"]
