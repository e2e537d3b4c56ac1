"""What the fake API server can be told to do to a request, in place of answering it."""

import threading
from dataclasses import dataclass
from typing import Optional, Union

from . import DEADLINE
from .script import Cut, End, HttpError


@dataclass(frozen=True)
class LostAnswer:
    """Carries the request out, and then closes the connection."""


class Gate:
    """Holds a request until it is opened."""

    def __init__(self) -> None:
        self._reached = threading.Event()
        self._opened = threading.Event()
        self._then: Optional[Fault] = None

    def wait_request(self) -> None:
        assert self._reached.wait(DEADLINE), "the request for this gate never came"

    def open(self, then: Optional["Fault"] = None) -> None:
        """The request is answered as usual, or meets the fault `then`."""
        self._then = then
        self._opened.set()

    def hold(self) -> Optional["Fault"]:
        """For the server."""
        self._reached.set()
        self._opened.wait()
        return self._then


# Cut closes the connection at once. End gives a 200 with no body: a watch that ends at once.
Fault = Union[HttpError, Cut, End, LostAnswer, Gate]
