"""What a batch job runs: Dask's worker, with bwdask's settings, once it is known that the scheduler can be reached."""

import os
import signal
import socket
import sys
import threading
import time

import dask
from distributed.cli.dask_worker import main
from distributed.comm.addressing import get_address_host_port

from bwdask.cluster.scripts import NETWORK_REMEDY, SETTINGS_VARIABLE
from bwdask.cluster.settings import settings

# A choice: long enough for a passing fault of the network, and short enough to tell the user within a minute.
_PATIENCE_SECONDS = 20.0
_CLOSING_SECONDS = 5.0


def _require_scheduler(address: str) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        try:
            return socket.create_connection(get_address_host_port(address), _PATIENCE_SECONDS / 2).close()
        except OSError as error:
            if time.monotonic() > deadline:
                sys.exit(f"{socket.gethostname()} cannot reach the scheduler at {address} ({error}). {NETWORK_REMEDY}")
            time.sleep(2)


def _exit_after_sigterm(signals: int) -> None:
    """Dask's worker can hang if it is signalled while it closes, as when a run ends. Its job would then linger."""
    while os.read(signals, 1)[0] != signal.SIGTERM:
        pass
    time.sleep(_CLOSING_SECONDS)
    os._exit(1)


if __name__ == "__main__":
    # Python writes the number of each signal to this pipe, whichever handler Dask installs.
    reading_end, writing_end = os.pipe()
    os.set_blocking(writing_end, False)
    signal.set_wakeup_fd(writing_end)
    threading.Thread(target=_exit_after_sigterm, args=(reading_end,), daemon=True).start()
    _require_scheduler(sys.argv[1])
    given = os.environ.get(SETTINGS_VARIABLE)
    dask.config.set(settings(dask.config.deserialize(given) if given else {}))
    main()
