"""An HTTP client that shows a response as it arrives. See http_api.py for its use."""

import contextlib
import functools
import http.client
import json
import re
import select
import socket
import ssl
from typing import Any, Callable, NamedTuple, Optional, Union

from fakes import DEADLINE

from .http_protocols import Answer, Json, Protocol

Body = Union[Json, bytes, None]
HeaderChanges = Optional[dict[str, Optional[str]]]  # Names are in lower case; None removes one.

_EVENT_END = re.compile(rb"\r?\n\r?\n")


class Event(NamedTuple):
    name: str  # "" if it has none.
    data: Any  # Parsed if it is JSON, else text. None for a comment.
    raw: bytes


def _read_event(raw: bytes) -> Event:
    fields = [line.partition(b":") for line in raw.splitlines()]
    name = b"".join(value.strip() for key, _, value in fields if key == b"event").decode()
    lines = [value.removeprefix(b" ") for key, _, value in fields if key == b"data"]
    # Gemini ends a stream that fails with bare JSON.
    text = (raw if raw.startswith(b"{") else b"\n".join(lines)).decode(errors="replace")
    try:
        return Event(name, json.loads(text), raw)
    except ValueError:
        return Event(name, text if lines else None, raw)


class Exchange:
    """A request that has been sent, and as much of its response as has been read."""

    def __init__(self, connection: socket.socket, protocol: Protocol, sent: bytes = b"") -> None:
        self.connection = connection
        self.sent = sent  # The request's body.
        self.received = bytearray()  # The response's body.
        self.events: list[Event] = []
        self.was_cut = False  # The connection ended before the response did.
        self._protocol = protocol
        self._taken = 0  # How much of `received` is in `events`.
        self._has_ended = False

    @functools.cached_property
    def _response(self) -> http.client.HTTPResponse:
        response = http.client.HTTPResponse(self.connection)
        try:
            response.begin()
        except BaseException:
            response.close()
            raise
        return response

    @property
    def status(self) -> int:
        """Waits for the head, as all that follows does."""
        return self._response.status

    @property
    def headers(self) -> dict[str, str]:
        return {name.lower(): value for name, value in self._response.getheaders()}

    @property
    def conversation(self) -> str:
        return self.headers["x-tightbeam-conversation"]

    @property
    def turn(self) -> int:
        return int(self.headers["x-tightbeam-turn"])

    @property
    def is_stream(self) -> bool:
        return self.headers.get("content-type", "").startswith("text/event-stream")

    def has_head(self) -> bool:
        """Does not wait."""
        return "_response" in vars(self) or bool(select.select([self.connection], [], [], 0)[0])

    def _receive(self) -> None:
        response = self._response
        try:
            data = response.read1(1 << 16)
            self.was_cut = not data and bool(response.length)
        except (http.client.IncompleteRead, ConnectionError):
            data, self.was_cut = b"", True
        self.received += data
        self._has_ended = not data

    def next_event(self) -> Optional[Event]:
        """None once the response has ended. Bytes after the last blank line count as an event."""
        while not (end := _EVENT_END.search(self.received, self._taken)) and not self._has_ended:
            self._receive()
        start, self._taken = self._taken, end.end() if end else len(self.received)
        if start == self._taken:
            return None
        self.events.append(_read_event(bytes(self.received[start:self._taken])))
        return self.events[-1]

    def read_until(self, wanted: Union[str, Callable[[Event], object]]) -> Event:
        """Reads up to the event that has the text `wanted`, or for which `wanted` is true."""
        while event := self.next_event():
            if wanted.encode() in event.raw if isinstance(wanted, str) else wanted(event):
                return event
        raise AssertionError(f"the response ended without {wanted!r}: {self.received[-2000:]!r}")

    def finish(self) -> "Exchange":
        """Reads the response to its end. The connection stays open."""
        while not self._has_ended:
            self._receive()
        while self.is_stream and self.next_event():
            pass
        self._response.close()
        return self

    def json(self) -> Any:
        return json.loads(self.finish().received)

    def so_far(self) -> Answer:
        """What the events that were read hold."""
        return self._protocol.read_stream([e.data for e in self.events if e.data is not None])

    def answer(self) -> Answer:
        """Reads to the end, which must be a proper one."""
        assert self.finish().status == 200 and not self.was_cut, (self.status, self.received)
        answer = self.so_far() if self.is_stream else self._protocol.read_whole(self.json())
        assert answer.ended, self.received[-2000:]
        return answer

    def error(self) -> Json:
        """Reads to the end, and returns the `error` of the body or of the stream's last event."""
        body = self.finish().events[-1].data if self.is_stream else self.json()
        error = isinstance(body, dict) and body.get("response", body).get("error")
        if self.is_stream and not error and self.events[-1].name == "error":
            error = body  # Responses also has an event that is the error itself.
        assert error, f"no error in {self.received[-2000:]!r}"
        return error

    def close(self) -> None:
        """Hangs up."""
        if "_response" in vars(self):
            self._response.close()
        self.connection.close()


class HttpClient:
    def __init__(
        self, address: str, protocol: Protocol, token: Optional[str],
        tls: Optional[ssl.SSLContext] = None,
    ) -> None:
        """`address` is HOST:PORT or unix:PATH."""
        self.address = address
        self.protocol = protocol
        self.token = token
        self.tls = tls
        self._opened = contextlib.ExitStack()

    def connect(self) -> socket.socket:
        """A connection that has said nothing yet."""
        if self.address.startswith("unix:"):
            connection = self._opened.enter_context(socket.socket(socket.AF_UNIX))
            connection.settimeout(DEADLINE)
            connection.connect(self.address[5:])
            return connection
        host, _, port = self.address.rpartition(":")
        connection = socket.create_connection((host, int(port)), DEADLINE)
        if self.tls:
            connection = self.tls.wrap_socket(connection, server_hostname=host)
        return self._opened.enter_context(connection)

    def head(
        self, path: str, length: Optional[int], headers: HeaderChanges = None, method: str = "POST"
    ) -> bytes:
        """The request line and the headers, with the token and the protocol's own."""
        usual = {
            "host": "localhost" if self.address.startswith("unix:") else self.address,
            "content-type": None if length is None else "application/json",
            "content-length": length,
        }
        fields = usual | self.protocol.headers(self.token) | (headers or {})
        lines = [f"{name}: {value}\r\n" for name, value in fields.items() if value is not None]
        return f"{method} {path} HTTP/1.1\r\n{''.join(lines)}\r\n".encode()

    def response(self, connection: socket.socket, sent: bytes = b"") -> Exchange:
        """For a request that the test has written itself."""
        return self._opened.enter_context(
            contextlib.closing(Exchange(connection, self.protocol, sent))
        )

    def send(
        self, body: Body, *, stream: bool = False, path: Optional[str] = None, model: str = "",
        conversation: Optional[str] = None, headers: HeaderChanges = None,
        connection: Optional[socket.socket] = None,
    ) -> Exchange:
        """Waits for nothing. A `body` of bytes goes as it is, and None makes the request a GET."""
        if isinstance(body, dict):
            body = body | ({"model": model} if model and "model" in body else {})
            body = self.protocol.streamed(body) if stream else body
            body = json.dumps(body, ensure_ascii=False).encode()
        path = path or self.protocol.path(stream, model or "main")
        headers = {"x-tightbeam-conversation": conversation} | (headers or {})
        length, method = (None, "GET") if body is None else (len(body), "POST")
        connection = connection or self.connect()
        # A server may refuse a request, and close, before it has read the body.
        with contextlib.suppress(ConnectionError):
            connection.sendall(self.head(path, length, headers, method) + (body or b""))
        return self.response(connection, body or b"")

    def stream(self, body: Body, **options: Any) -> Exchange:
        return self.send(body, stream=True, **options)

    def post(self, body: Body, **options: Any) -> Exchange:
        """Takes the options of `send`, reads the whole response, and closes a new connection."""
        exchange = self.send(body, **options).finish()
        if not options.get("connection"):
            exchange.close()
        return exchange

    def get(self, path: str, **options: Any) -> Exchange:
        return self.post(None, path=path, **options)

    def ask(self, *history: Any, **options: Any) -> Answer:
        """Posts `protocol.request(*history)`, which must succeed."""
        return self.post(self.protocol.request(*history), **options).answer()

    def close(self) -> None:
        self._opened.close()
