"""gRPC frame by frame, for what no gRPC library lets a client do."""

import socket
import struct
from typing import Any, Optional
from urllib.parse import unquote

import grpc
import h2.connection
import h2.events

from fakes import DEADLINE

from .contract import SERVICE

Headers = list[tuple[str, str]]


def framed(message: bytes, length: Optional[int] = None, compressed: int = 0) -> bytes:
    return struct.pack(">BI", compressed, len(message) if length is None else length) + message


def request_head(method: str, **more: Optional[str]) -> Headers:
    """`more` adds or replaces headers, with _ for -. None leaves a header out."""
    headers: dict[str, Optional[str]] = {
        ":method": "POST", ":scheme": "http", ":authority": "test",
        ":path": method if method.startswith("/") else f"/{SERVICE}/{method}",
        "content-type": "application/grpc", "te": "trailers",
    }
    headers |= {name.replace("_", "-"): value for name, value in more.items()}
    return [(name, value) for name, value in headers.items() if value is not None]


class Raw:
    def __init__(self, address: str) -> None:
        host, port = address.split(":")
        self.socket = socket.create_connection((host, int(port)), DEADLINE)
        self.http = h2.connection.H2Connection()
        self.http.initiate_connection()
        self._endings: dict[int, tuple[str, str]] = {}

    def open(self, method: str, **headers: Optional[str]) -> int:
        stream = self.http.get_next_available_stream_id()
        self.http.send_headers(stream, request_head(method, **headers))
        return stream

    def send(self, stream: int, data: bytes) -> bool:
        """Sends as the server's window allows. False if the server ends the call first."""
        rest = memoryview(data)
        while rest and stream not in self._endings:
            room = min(self.http.local_flow_control_window(stream), 16384)
            if room > 0:
                self.http.send_data(stream, bytes(rest[:room]))
                rest = rest[room:]
            else:
                self.exchange()
        return not rest

    def call(self, method: str, *pieces: bytes, **headers: Optional[str]) -> tuple[str, str]:
        """Sends each piece in frames of its own, and returns the status and its text."""
        stream = self.open(method, **headers)
        if all(self.send(stream, piece) for piece in pieces) and stream not in self._endings:
            self.http.end_stream(stream)
        return self.status(stream)

    def exchange(self) -> list[Any]:
        """Sends what waits, and returns the events of one read."""
        if waiting := self.http.data_to_send():
            self.socket.sendall(waiting)
        received = self.socket.recv(65536)
        assert received, "the connection was closed"
        events = self.http.receive_data(received)
        for event in events:
            self._note_ending(event)
        return events

    def status(self, stream: int) -> tuple[str, str]:
        """A stream that is reset with no status gives "RESET" and HTTP/2's name for the error."""
        while stream not in self._endings:
            self.exchange()
        return self._endings[stream]

    def _note_ending(self, event: Any) -> None:
        headers = dict(getattr(event, "headers", ()))
        if b"grpc-status" in headers:
            number = int(headers[b"grpc-status"])
            status = next(code for code in grpc.StatusCode if code.value[0] == number)
            text = unquote(headers.get(b"grpc-message", b""))
            self._endings[event.stream_id] = status.name, text
        elif isinstance(event, h2.events.StreamReset):
            self._endings.setdefault(event.stream_id, ("RESET", event.error_code.name))
