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

    signals = (signal.SIGTERM, signal.SIGHUP) if threading.current_thread() is threading.main_thread() else ()
    unhandled = [number for number in signals if signal.getsignal(number) == signal.SIG_DFL]
    for number in unhandled:
        signal.signal(number, interrupt)
    try:
        yield
    finally:
        for number in unhandled:
            signal.signal(number, signal.SIG_DFL)
