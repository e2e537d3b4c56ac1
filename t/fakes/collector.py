"""An OpenTelemetry collector's receiver for OTLP over HTTP.

It reads protobuf's wire format itself, by the field numbers of OpenTelemetry's trace.proto, so it
needs no package. `bodies` has what it accepted, for a test to decode with the real classes.
"""

import ssl
import struct
import threading
import time
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, Optional

from . import DEADLINE
from .listener import Handler, Listener

PROTOBUF = "application/x-protobuf"
_BODY_MAX = 20 << 20


def _take_varint(data: bytes, at: int) -> tuple[int, int]:
    number = shift = 0
    while True:
        number |= (data[at] & 0x7F) << shift
        at, shift = at + 1, shift + 7
        if data[at - 1] < 0x80:
            return number, at


def _fields(data: bytes) -> dict[int, list[Any]]:
    """The values of each field: an int for a varint, and otherwise the bytes."""
    fields, at = defaultdict(list), 0
    value: Any
    while at < len(data):
        tag, at = _take_varint(data, at)
        if tag & 7 == 0:
            value, at = _take_varint(data, at)
        else:
            size, at = _take_varint(data, at) if tag & 7 == 2 else ({1: 8, 5: 4}[tag & 7], at)
            value, at = data[at:at + size], at + size
            if len(value) < size:
                raise ValueError("unexpected EOF")
        fields[tag >> 3].append(value)
    return fields


def _value(data: bytes) -> Any:
    [(number, [value])] = _fields(data).items()
    if number == 1:
        return value.decode()
    if number == 4:
        return struct.unpack("<d", value)[0]
    return {3: int, 5: lambda array: [_value(item) for item in _fields(array)[1]]}[number](value)


def _attributes(items: list[bytes]) -> dict[str, Any]:
    attributes = {pair[1][0].decode(): _value(pair[2][0]) for pair in map(_fields, items)}
    if len(attributes) < len(items):
        raise ValueError("an attribute is there twice")
    return attributes


class Span:
    def __init__(self, data: bytes) -> None:
        fields = _fields(data)
        self.trace_id, self.id, self.parent_id = (b"".join(fields[n]).hex() for n in (1, 2, 4))
        self.trace_state, self.name = (b"".join(fields[n]).decode() for n in (3, 5))
        self.start, self.end = (struct.unpack("<Q", fields[n][0])[0] / 1e9 for n in (7, 8))
        self.attributes = _attributes(fields[9])
        self.events = [(e[2][0].decode(), _attributes(e[3])) for e in map(_fields, fields[11])]
        self.is_error = _fields(b"".join(fields[15]))[3] == [2]
        if (len(self.trace_id), len(self.id)) != (32, 16) or len(self.parent_id) not in (0, 16):
            raise ValueError("invalid length for ID")
        if not int(self.trace_id, 16) or not int(self.id, 16) or self.end < self.start:
            raise ValueError("invalid span")


@dataclass
class Answer:
    status: int
    body: bytes = b""
    retry_after: Optional[int] = None


class FakeCollector(Listener):
    def __init__(self, tls: Optional[ssl.SSLContext] = None) -> None:
        super().__init__(_CollectorHandler, tls)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"
        self.path = "/v1/traces"
        self.authorization: Optional[str] = None  # What that header must be.
        self.answers: list[Answer] = []  # For the next valid requests, in place of a plain 200.
        self.is_answering = threading.Event()
        self.is_answering.set()
        self.arrivals: list[float] = []  # The time of each request.
        self.bodies: list[bytes] = []
        self.spans: list[Span] = []
        self._changed = threading.Condition()

    def wait_spans(self, count: int) -> list[Span]:
        with self._changed:
            assert self._changed.wait_for(lambda: len(self.spans) >= count, DEADLINE), self.spans
            return list(self.spans)

    def receive(self, path: str, headers: dict[str, str], body: bytes) -> Answer:
        self.arrivals.append(time.monotonic())
        self.is_answering.wait()
        if self.authorization and headers.get("authorization") != self.authorization:
            return Answer(401, f"bad token: {headers.get('authorization')}".encode())
        if path != self.path:
            return Answer(404)
        if headers.get("content-type") != PROTOBUF:
            return Answer(415)
        if len(body) > _BODY_MAX:
            return Answer(413)
        try:
            spans = [Span(span) for resource in _fields(body)[1] for scope in _fields(resource)[2]
                     for span in _fields(scope)[2]]
        except (ValueError, LookupError, TypeError, struct.error):
            return Answer(400)
        answer = self.answers.pop(0) if self.answers else Answer(200)
        if answer.status == 200:
            with self._changed:
                self.bodies.append(body)
                self.spans += spans
                self._changed.notify_all()
        return answer

    def close(self) -> None:
        super().close()
        self.is_answering.set()


class _CollectorHandler(Handler):
    server: Any

    def do_POST(self) -> None:
        answer = self.server.receive(self.path, *self.read_request())
        wait = {"retry-after": str(answer.retry_after)} if answer.retry_after else {}
        self.send_whole(answer.status, answer.body, {"content-type": PROTOBUF, **wait})
