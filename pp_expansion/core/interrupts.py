"""Keeps Ctrl-C out of the short steps that change a user's net or files."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def uninterrupted(then_raise: bool = True) -> Iterator[None]:
    """Hold Ctrl-C back until the block has ended.

    Without `then_raise`, Python's KeyboardInterrupt is dropped instead, which suits a call that ends with the block.
    A handler that the user has installed is called either way.
    """
    handler = signal.getsignal(signal.SIGINT)
    # Only the main thread is ever interrupted, and only by a handler in Python.
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    held_back = []
    signal.signal(signal.SIGINT, lambda number, frame: held_back.append(frame))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held_back and (then_raise or handler is not signal.default_int_handler):
            handler(signal.SIGINT, held_back[0])
