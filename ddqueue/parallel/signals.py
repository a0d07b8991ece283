"""SIGUSR1 and SIGTERM as a request to stop soon. It imports neither NumPy nor MPI.

Work asks `received` at points where it can save. Where it has none, as in a factorisation, a watchdog thread ends it.
"""

import _thread
import contextlib
import math
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator

_NUMBERS = tuple(getattr(signal, name) for name in ("SIGUSR1", "SIGTERM") if hasattr(signal, name))

# The wait for a point of saving, in work that has shown none so far.
SHORT_PATIENCE = 5.0


class Overdue(BaseException):
    """Raised in the main thread by `interrupt`."""


class Watch:
    """What the handlers know. `patience` is how many seconds after a signal the work counts as overdue."""

    def __init__(self) -> None:
        self.name = ""
        self.patience = SHORT_PATIENCE
        self.interrupting = False
        self._since = math.inf

    def handle(self, number: int, frame: object) -> None:
        self.note(number)
        if self.interrupting:
            self.interrupting = False
            raise Overdue

    def note(self, number: int) -> None:
        if not self.name:
            self.name, self._since = signal.Signals(number).name, time.monotonic()

    @property
    def overdue(self) -> bool:
        return time.monotonic() - self._since > self.patience


_watch: Watch | None = None


def received() -> str:
    """The name of the signal that this process has had inside `catching`, or "". Not collective."""
    return _watch.name if _watch else ""


def allow(seconds: float) -> None:
    """Set how long the watchdog waits after a signal."""
    if _watch:
        _watch.patience = seconds


def interrupt(name: str) -> None:
    """A `give_up` that raises Overdue in the main thread, as soon as that runs Python code."""
    if _watch:
        _watch.interrupting = True
        _thread.interrupt_main(signal.Signals[name])


@contextlib.contextmanager
def undisturbed() -> Iterator[None]:
    """Hold the watchdog back, as while files are written. Its wait starts again afterwards."""
    watch = _watch or Watch()
    before, watch.patience = watch.patience, math.inf
    try:
        yield
    finally:
        if watch.name:
            watch._since = time.monotonic()
        watch.patience = before


@contextlib.contextmanager
def catching(give_up: Callable[[str], None] | None = None) -> Iterator[None]:
    """Catch the signals. `give_up` is called with the signal's name, in another thread, if the block is overdue.

    Inside another such block, and outside the main thread, it does nothing.
    """
    global _watch
    if _watch or threading.current_thread() is not threading.main_thread():
        yield
        return
    watch = _watch = Watch()
    before = {number: signal.signal(number, watch.handle) for number in _NUMBERS}
    try:
        with _watchdog(watch, give_up) if give_up else contextlib.nullcontext():
            yield
    finally:
        _watch = None
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


@contextlib.contextmanager
def _watchdog(watch: Watch, give_up: Callable[[str], None]) -> Iterator[None]:
    # Python runs no handler during a long call into C, but it writes the signal's number to this socket at once.
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    done = threading.Event()

    def wait() -> None:
        while not watch.name and (data := reader.recv(1)):
            if data[0] in _NUMBERS:
                watch.note(data[0])
        while not done.wait(0.05):
            if watch.overdue:
                return give_up(watch.name)

    thread = threading.Thread(target=wait, daemon=True)
    before = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
    thread.start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(before)
        done.set()
        writer.close()
        thread.join()
        reader.close()
