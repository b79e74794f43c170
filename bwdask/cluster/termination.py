"""An orderly end on SIGTERM, or when the terminal closes."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def exit_on_termination() -> Iterator[None]:
    """Make SIGTERM and a closed terminal unwind like Ctrl-C, so that results are committed and jobs removed."""

    def interrupt(number: int, frame: Any) -> None:
        # A second signal must not cut the clean-up short.
        signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    in_main_thread = threading.current_thread() is threading.main_thread()
    taken = [
        one for one in (signal.SIGTERM, signal.SIGHUP) if in_main_thread and signal.getsignal(one) == signal.SIG_DFL
    ]
    for one in taken:
        signal.signal(one, interrupt)
    try:
        yield
    finally:
        for one in taken:
            signal.signal(one, signal.SIG_DFL)
