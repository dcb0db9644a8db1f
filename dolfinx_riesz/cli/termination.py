"""End the command at once on SIGTERM, which a scheduler sends at a job's time limit."""

import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# A launcher kills all ranks when the first one exits, and rank 0 must speak before that.
_GRACE_SECONDS = 1.0


@contextmanager
def on_sigterm(ranks: int, announce: Callable[[], object]) -> Iterator[None]:
    """Call `announce` and exit with status 143, whatever the main thread is waiting for.

    Python runs a handler only between two statements, which may be minutes apart, or never come
    if another rank has stopped. So a thread listens for the signal. It unwinds nothing: whatever
    is on disk has to survive SIGKILL anyway.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    receiver, sender = socket.socketpair()

    def listen() -> None:
        while numbers := receiver.recv(64):
            if signal.SIGTERM in numbers:
                try:
                    announce()
                    time.sleep(_GRACE_SECONDS * (ranks > 1))
                finally:
                    os._exit(128 + signal.SIGTERM)

    with receiver, sender:
        sender.setblocking(False)
        listener = threading.Thread(target=listen, daemon=True)
        listener.start()
        wakeup = signal.set_wakeup_fd(sender.fileno())
        handler = signal.signal(signal.SIGTERM, lambda *_: listener.join())
        try:
            yield
        finally:
            signal.signal(signal.SIGTERM, handler or signal.SIG_DFL)
            signal.set_wakeup_fd(wakeup)
            sender.shutdown(socket.SHUT_WR)
            listener.join()
