"""Slack's Socket Mode: tickets, sockets, and envelopes that wait for their acknowledgement."""

import json
import threading
import uuid
from dataclasses import dataclass
from typing import Optional

from .listener import Handler
from .refusal import Json, require
from .websocket import WebSocket

APP_ID = "A0TIGHTBEAM"
SOCKETS_MAX = 10
RETRIES_MAX = 3
PING_AFTER = 10.0


@dataclass
class Envelope:
    type: str
    payload: Json
    attempts: int = 0
    is_acked: bool = False


class SocketMode:
    def __init__(self, changed: threading.Condition) -> None:
        self._changed = changed
        self.tickets: list[str] = []  # All that were given out.
        self._unused: set[str] = set()
        self.greeted: list[WebSocket] = []  # All that were ever said hello to.
        self.open: list[WebSocket] = []
        self.envelopes: list[Envelope] = []
        self._copies: dict[str, tuple[Envelope, WebSocket]] = {}
        self.turn_away: list[Optional[str]] = []  # For the next sockets: a reason, or just a cut.

    def new_ticket(self) -> str:
        self.tickets.append(str(uuid.uuid4()))
        self._unused.add(self.tickets[-1])
        return self.tickets[-1]

    def send(self, kind: str, payload: Json, is_lost: bool = False) -> Envelope:
        """With `is_lost`, or no socket, the first copy reaches nobody."""
        with self._changed:
            envelope = Envelope(kind, payload)
            self.envelopes.append(envelope)
            self._attempt(envelope, is_lost)
            return envelope

    def redeliver(self) -> None:
        with self._changed:
            for envelope in self.envelopes:
                is_due = envelope.type == "events_api" and envelope.attempts <= RETRIES_MAX
                if is_due and not envelope.is_acked:
                    self._attempt(envelope, False)

    def disconnect(self, reason: str) -> WebSocket:
        """Tells the newest socket, and leaves it to the test when to close it."""
        socket = self.open[-1]
        socket.send(_disconnect(reason))
        return socket

    def _attempt(self, envelope: Envelope, is_lost: bool) -> None:
        frame = {
            "envelope_id": str(uuid.uuid4()), "type": envelope.type, "payload": envelope.payload,
            "accepts_response_payload": envelope.type != "events_api",
        }
        if envelope.type == "events_api":
            frame["retry_attempt"] = envelope.attempts
            frame["retry_reason"] = "timeout" if envelope.attempts else ""
        envelope.attempts += 1
        if self.open and not is_lost:
            self._copies[frame["envelope_id"]] = envelope, self.open[-1]
            self.open[-1].send(json.dumps(frame).replace("/", "\\/"))

    def serve(self, handler: Handler, ticket: str) -> None:
        """Raises Refusal."""
        with self._changed:
            require(ticket in self._unused, "the ticket is unknown, or has been used", 401)
            self._unused.remove(ticket)
            socket = WebSocket(handler)
            self._greet(socket)
        try:
            for text in socket.messages(PING_AFTER):
                if text is None:
                    socket.ping(b"Ping from applink-1")
                else:
                    self._take_ack(socket, text)
        finally:
            with self._changed:
                self.open = [each for each in self.open if each is not socket]
                self._changed.notify_all()

    def _greet(self, socket: WebSocket) -> None:
        if len(self.open) == SOCKETS_MAX:
            self.turn_away.insert(0, "too_many_websockets")
        if self.turn_away:
            if reason := self.turn_away.pop(0):
                socket.send(_disconnect(reason))
            socket.drop()
            return
        self.open.append(socket)
        self.greeted.append(socket)
        socket.send(json.dumps({
            "type": "hello", "num_connections": len(self.open),
            "debug_info": {"host": "applink-1", "approximate_connection_time": 18060},
            "connection_info": {"app_id": APP_ID},
        }))
        self._changed.notify_all()

    def _take_ack(self, socket: WebSocket, text: str) -> None:
        try:
            envelope, carrier = self._copies[json.loads(text)["envelope_id"]]
        except (ValueError, KeyError, TypeError):
            envelope, carrier = None, None
        require(carrier is socket, f"this acknowledges no envelope of its socket: {text}")
        with self._changed:
            envelope.is_acked = True
            self._changed.notify_all()


def _disconnect(reason: str) -> str:
    return json.dumps({"type": "disconnect", "reason": reason, "debug_info": {"host": "applink-1"}})
