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
