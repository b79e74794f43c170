"""The driver's answers to workers' requests. They are made beside its main loop, so a slow disk holds up no result."""

import pickle
import threading
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from bwdask.cluster.relay import Channel, Message
from bwdask.cluster.sandbox import Context
from bwdask.cluster.shifts import Request
from bwdask.errors import InputError, RunError

# So many answers are on their way at once, which bounds the memory. A receipt is awaited for so many seconds.
_AT_ONCE, _PATIENCE = 16, 10.0


class Supplies:
    def __init__(self, channel: Channel, context: Context) -> None:
        self._channel, self._context = channel, zlib.compress(pickle.dumps(context), 1)
        self._threads = ThreadPoolExecutor(_AT_ONCE, "bwdask-supplies")
        self._receipts: dict[str, threading.Event] = {}

    def answer(self, worker: str, shift: str, request: Request) -> None:
        self._receipts[shift] = receipt = threading.Event()
        self._threads.submit(self._send, worker, shift, request, receipt)

    def settle(self, shift: str) -> None:
        """The shift has its answer, or needs it no more."""
        if receipt := self._receipts.pop(shift, None):
            receipt.set()

    def _send(self, worker: str, shift: str, request: Request, receipt: threading.Event) -> None:
        if receipt.is_set():
            return
        answer: list[bytes] | Exception
        try:
            answer = request.supplier(request.keys) if request.supplier else [self._context]
        except InputError as error:
            answer = error
        except Exception as error:
            answer = RunError(f"the driver could not send its data: {error!r}")
        # The main loop reports a lost scheduler.
        with suppress(RunError):
            self._channel.post([Message(worker, shift, pickle.dumps(answer))])
            del answer
            receipt.wait(_PATIENCE)

    def close(self) -> None:
        for shift in list(self._receipts):
            self.settle(shift)
        self._threads.shutdown(wait=False, cancel_futures=True)
