"""The agent's side of the contract."""

from typing import Any

import grpc

from .client import Client
from .contract import pb, text_of, user


class Turn:
    """A running Turn call. Every way to wait checks that it has exactly one ending."""

    def __init__(self, call: Any) -> None:
        self._call = call
        self.events: list[Any] = []

    def next_event(self) -> Any:
        self.events.append(next(self._call))
        return self.events[-1]

    def next_delta(self) -> str:
        event = self.next_event()
        assert event.HasField("content_delta"), f"expected text, got {event}"
        return event.content_delta.text

    @property
    def streamed(self) -> str:
        return "".join(event.content_delta.text for event in self.events)

    def ending(self) -> Any:
        """Reads to the end, and returns the last TurnEvent."""
        self.events.extend(self._call)
        endings = [e for e in self.events if e.WhichOneof("event") in ("complete", "error")]
        assert len(endings) == 1 and endings[0] is self.events[-1], f"endings: {endings}"
        return endings[0]

    def complete(self) -> Any:
        ending = self.ending()
        assert ending.HasField("complete"), f"the turn failed: {ending.error}"
        return ending.complete

    def text(self) -> str:
        return text_of(self.complete())

    def error(self) -> Any:
        ending = self.ending()
        assert ending.HasField("error"), f"the turn did not fail: {ending.complete}"
        return ending.error

    def status(self) -> Any:
        """Reads to the end of a call that must fail; the result has code() and details()."""
        try:
            self.events.extend(self._call)
        except grpc.RpcError as error:
            return error
        raise AssertionError(f"the call ended with OK, after {self.events}")

    def hang_up(self) -> None:
        self._call.cancel()


class Agent(Client):
    def start(self, *messages: Any, **fields: Any) -> Turn:
        """Starts a turn. A string is a user's message; `fields` are TurnRequest's."""
        request = pb.TurnRequest(
            messages=[user(m) if isinstance(m, str) else m for m in messages], **fields
        )
        return Turn(self.method("Turn")(request, timeout=self.deadline, metadata=self.metadata))

    def ask(self, *messages: Any, **fields: Any) -> str:
        """Runs a turn that must succeed, and returns the answer's text."""
        return self.start(*messages, **fields).text()

    def models(self) -> list[Any]:
        call = self.method("ListModels")
        answer = call(pb.ListModelsRequest(), timeout=self.deadline, metadata=self.metadata)
        return list(answer.models)

    def is_serving(self) -> bool:
        """Asks grpc.health.v1 about the whole server."""
        check = self.channel.unary_unary("/grpc.health.v1.Health/Check")
        return check(b"", timeout=self.deadline) == b"\x08\x01"  # status: SERVING
