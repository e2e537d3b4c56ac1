"""Waiting for a state that announces itself by no event, such as one in /proc."""

import time
from typing import Callable

from fakes import DEADLINE


def becomes_true(condition: Callable[[], object], deadline: float = DEADLINE) -> bool:
    end = time.monotonic() + deadline
    while not condition():
        if time.monotonic() > end:
            return False
        time.sleep(0.005)
    return True


def stops_growing(sent: bytearray, seconds: float) -> bool:
    """Whether the provider has written nothing for that long."""
    size, since = len(sent), time.monotonic()
    becomes_true(lambda: len(sent) > size or time.monotonic() - since > seconds)
    return len(sent) == size
