"""An LLM Job played by the test, for the "external" launcher."""

import queue
from typing import Any, Optional

import grpc

from fakes import DEADLINE

from .client import Client
from .contract import blocks, pb


class Result:
    """An open StreamTurnResult call."""

    def __init__(self, stub: Any, turn_id: Optional[str]) -> None:
        self._chunks: queue.SimpleQueue[Any] = queue.SimpleQueue()
        metadata = [] if turn_id is None else [("tightbeam-turn-id", turn_id)]
        self.call = stub.future(iter(self._chunks.get, None), timeout=DEADLINE, metadata=metadata)
        self.call.add_done_callback(lambda _: self._chunks.put(None))

    def send(self, **chunk: Any) -> None:
        self._chunks.put(pb.TurnResultChunk(**chunk))

    def delta(self, text: str) -> None:
        self.send(content_delta={"text": text})

    def close(self) -> grpc.StatusCode:
        self._chunks.put(None)
        return self.call.code()

    def complete(self, text: str) -> grpc.StatusCode:
        self.send(complete={"stop_reason": pb.END_TURN, "content": blocks(text)})
        return self.close()


class StandInJob(Client):
    """With a capacity of 0 it states none, like the original's Job."""

    def __init__(
        self, address: str, job_id: str, model: str, capacity: int, abilities: int = 0
    ) -> None:
        super().__init__(address)
        self._request = pb.GetTurnRequest(job_id=job_id, model_name=model, capacity=capacity)
        if abilities:
            self._request.profile.abilities = abilities

    def ask_for_turn(self, timeout: float = DEADLINE) -> Any:
        """Opens GetTurn, and returns its future."""
        return self.method("GetTurn").future(self._request, timeout=timeout)

    def get_turn(self) -> Any:
        return self.ask_for_turn().result()

    def claim(self, turn_id: Optional[str]) -> Result:
        return Result(self.method("StreamTurnResult"), turn_id)

    def answer(self, text: str) -> Any:
        """Serves one whole turn, and returns its assignment."""
        assignment = self.get_turn()
        assert self.claim(assignment.turn_id).complete(text) == grpc.StatusCode.OK
        return assignment
