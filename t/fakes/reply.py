"""One scripted answer, shared by the test that feeds it and the thread that sends it."""

import collections
import contextlib
import select
import socket
import threading
from dataclasses import dataclass
from typing import Callable, Generator, Optional, Union

from . import DEADLINE
from .dialect import Prompt
from .refusal import Headers, Json
from .script import ENDINGS, Finish, Step, Usage


@dataclass
class Request(Prompt):
    """A request that passed the provider's checks."""

    path: str  # With the query.
    headers: Headers
    raw: bytes
    body: Json  # For Gemini, with the "model" that the path names.
    sent: bytearray  # The body of the response so far.


When = Union[str, Callable[[Request], object], None]


class Reply:
    """The stream holds whenever the steps run out before an ending."""

    def __init__(self, usage: Usage, when: When) -> None:
        self.usage = usage
        self._when = when
        self._steps: collections.deque[Step] = collections.deque()
        self._lock = threading.Lock()
        self._bell: Optional[socket.socket] = None
        self._request: Optional[Request] = None
        self._requested = threading.Event()
        self._hung_up = threading.Event()

    def send(self, *steps: Step) -> None:
        with self._lock:
            self._steps.extend(steps)
            if self._bell:
                with contextlib.suppress(BlockingIOError):
                    self._bell.send(b".", socket.MSG_DONTWAIT)

    def finish(self, *steps: Step) -> None:
        """Sends the steps and, unless the last is an ending, the proper one."""
        ended = steps and isinstance(steps[-1], ENDINGS)
        self.send(*steps, *([] if ended else [Finish()]))

    def wait_request(self, deadline: float = DEADLINE) -> Request:
        self._requested.wait(deadline)
        assert self._request, "the request for this reply never came"
        return self._request

    def wait_hang_up(self) -> None:
        """Returns once the client has closed the connection in the middle of this reply."""
        assert self._hung_up.wait(DEADLINE), "the client kept the connection open"

    def claim(self, request: Request) -> bool:
        """For the server: takes the request, if it is the one that this reply waits for."""
        if isinstance(self._when, str) and self._when not in [(), *request.dialogue][-1]:
            return False
        if callable(self._when) and not self._when(request):
            return False
        self._request = request
        self._requested.set()
        return True

    def note_hang_up(self) -> None:
        self._hung_up.set()

    def steps(self, peer: socket.socket) -> Generator[Step, None, None]:
        """For the server: yields steps as they come, and raises if `peer` closes meanwhile."""
        bell, ear = socket.socketpair()
        poller = select.poll()
        poller.register(ear, select.POLLIN)
        poller.register(peer, select.POLLRDHUP)
        self._bell = bell
        try:
            while True:
                while self._steps:
                    yield self._steps.popleft()
                if peer.fileno() in dict(poller.poll()):
                    raise ConnectionResetError
                ear.recv(4096)
        finally:
            with self._lock, bell, ear:
                self._bell = None
