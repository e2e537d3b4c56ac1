"""The server's side of a WebSocket, for a Handler whose request asks for one."""

import contextlib
import queue
import select
import socket
import threading
import time
from typing import Any, Iterator, Optional

from wsproto import ConnectionType, WSConnection
from wsproto.events import (
    AcceptConnection, BytesMessage, CloseConnection, Event, Ping, Pong, TextMessage,
)
from wsproto.utilities import LocalProtocolError, RemoteProtocolError

from . import DEADLINE
from .listener import Handler
from .refusal import Refusal

LOST = 1006  # The connection ended without a close frame.
PROTOCOL_FAULTS = (1002, 1007)


class WebSocket:
    """The handler's thread must run messages() to its end, for that does the writing too: TLS
    does not bear two threads. Any thread may call the rest, which never blocks."""

    def __init__(self, handler: Handler) -> None:
        """Answers the handshake. Raises Refusal, having sent nothing, if that is not in order."""
        handler.close_connection = True
        self._peer = handler.connection
        self._protocol = WSConnection(ConnectionType.SERVER)
        headers = [(name.encode(), value.encode()) for name, value in handler.headers.items()]
        try:
            self._protocol.initiate_upgrade_connection(headers, handler.path)
        except RemoteProtocolError as error:
            raise Refusal(f"bad WebSocket handshake: {error}") from None
        list(self._protocol.events())
        self._outbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._bell, self._ringer = socket.socketpair()
        self._ringer.setblocking(False)
        self._has_sent_close = False
        self.answers_pings = True
        self.pings: queue.SimpleQueue[bytes] = queue.SimpleQueue()  # Those from the client.
        self.pongs: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self.client_code: Optional[int] = None  # Of its close frame, or LOST.
        self.ended = threading.Event()
        self._put(AcceptConnection())

    def send(self, text: str, is_last: bool = True) -> None:
        """One frame. Without `is_last`, the next goes on with the same message."""
        self._put(TextMessage(text, message_finished=is_last))

    def send_bytes(self, data: bytes) -> None:
        """As they are, with no framing."""
        self._put(data)

    def ping(self, payload: bytes = b"") -> None:
        self._put(Ping(payload))

    def close(self, code: int = 1000, reason: str = "") -> None:
        """Sends a close frame. TCP stays open until the client answers or hangs up."""
        self._put(CloseConnection(code, reason))

    def drop(self) -> None:
        """Ends TCP with no close frame, after what has been sent."""
        self._put(None)

    def wait_ended(self) -> Optional[int]:
        assert self.ended.wait(DEADLINE), "the WebSocket is still open"
        return self.client_code

    def messages(self, idle: Optional[float] = None) -> Iterator[Optional[str]]:
        """The client's messages, and None after each `idle` seconds in which no frame came.
        Raises Refusal if the client breaks the protocol."""
        text = ""
        try:
            for event in self._events(idle):
                match event:
                    case None:
                        yield None
                    case TextMessage():
                        text += event.data
                        if event.message_finished and not self._has_sent_close:
                            yield text
                            text = ""
                    case BytesMessage():
                        raise Refusal("the client sent a binary frame")
                    case Ping():
                        self.pings.put(bytes(event.payload))
                        if self.answers_pings:
                            self._put(event.response())
                    case Pong():
                        self.pongs.put(bytes(event.payload))
                    case CloseConnection():
                        self.client_code = int(event.code)
                        self._write(event.response())
                        if event.code in PROTOCOL_FAULTS:
                            raise Refusal(f"bad WebSocket frame: {event.reason}")
                        return
        except OSError:
            pass
        finally:
            self.client_code = self.client_code or LOST
            self._bell.close()
            self._ringer.close()
            self.ended.set()

    def _put(self, item: Any) -> None:
        self._outbox.put(item)
        with contextlib.suppress(OSError):
            self._ringer.send(b".")

    def _write(self, item: Any) -> None:
        # Nothing is sent after a close frame.
        with contextlib.suppress(LocalProtocolError):
            self._peer.sendall(item if isinstance(item, bytes) else self._protocol.send(item))
        self._has_sent_close |= isinstance(item, CloseConnection)

    def _events(self, idle: Optional[float]) -> Iterator[Optional[Event]]:
        since = time.monotonic()
        while True:
            left = None if idle is None else max(0.0, since + idle - time.monotonic())
            ready = select.select([self._peer, self._bell], [], [], left)[0]
            if self._bell in ready:
                self._bell.recv(65536)
                while not self._outbox.empty():
                    if (item := self._outbox.get()) is None:
                        return
                    self._write(item)
            if self._peer in ready:
                # More than a TLS record holds, so none is left half read.
                if not (data := self._peer.recv(65536)):
                    return
                since = time.monotonic()
                self._protocol.receive_data(data)
                yield from self._protocol.events()
            elif not ready:
                since = time.monotonic()
                yield None
