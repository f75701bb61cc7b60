"""Turns a request to stop into an orderly end, which keeps what was computed."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# From a terminal, a lost connection, `kill`, or a scheduler's warning.
_POLITE = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGXCPU")


class Stop:
    """Work ends between two blocks once a signal has come, or any thread has set `event`."""

    def __init__(self, event: threading.Event | None = None) -> None:
        if event is not None and not hasattr(event, "is_set"):
            raise TypeError(f"stop must be a threading.Event, got {event!r}")
        self._event = event
        self.signal_number = 0  # of the first signal that came
        self.has_acted = False  # A wish that comes after the last block stops nothing.

    def ends_work(self) -> bool:
        """Whether to end now. It is asked before each block."""
        is_set = self._event is not None and self._event.is_set()
        self.has_acted = is_set or bool(self.signal_number)
        return self.has_acted

    @contextmanager
    def catching(self) -> Iterator[None]:
        """Takes a signal as a wish to stop. Only a second Ctrl-C kills: others often come twice."""

        def note(number: int, _: Any) -> None:
            self.signal_number = self.signal_number or number
            if number == signal.SIGINT:
                signal.signal(number, signal.SIG_DFL)

        before = {number: signal.signal(number, note) for number in _catchable()}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)


def _catchable() -> list[signal.Signals]:
    """Not a hang-up that `nohup` has had ignored, nor a signal that the program has a use for."""
    if threading.current_thread() is not threading.main_thread():
        return []
    known = [getattr(signal, name) for name in _POLITE if hasattr(signal, name)]
    always = (signal.SIGINT, signal.SIGTERM)
    free = [number for number in known if signal.getsignal(number) == signal.SIG_DFL]
    return [number for number in known if number in always or number in free]
