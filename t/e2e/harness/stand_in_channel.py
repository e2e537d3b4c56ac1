"""A Channel Job played by the test, for the "external" launcher. It needs no platform."""

import contextlib
import queue
import secrets
from typing import Any, Iterator, Optional

import grpc

from . import config
from .client import Client
from .contract import SERVICE, blocks, pb, text_of
from .controller import Controller
from .sandbox import Sandbox
from .waiting import becomes_true

JOB_ID = secrets.token_hex(16)


def controller_with_channel(
    sandbox: Sandbox, changes: Optional[config.Settings] = None, provider: Any = None
) -> Controller:
    """Not yet started. Its channel "chat" has the id JOB_ID, and waits for an agent."""
    channels = [{"name": "chat", "type": "slack", "job_id_file": "chat.id"}]
    controller = sandbox.external_controller(provider, {"channels": channels} | (changes or {}))
    (controller.dir / "chat.id").write_text(JOB_ID)
    return controller


class StandInChannel:
    """An open ChannelStream call, on `client`'s connection."""

    def __init__(self, client: Client) -> None:
        self._outgoing: queue.SimpleQueue[Optional[bytes]] = queue.SimpleQueue()
        stub = client.channel.stream_stream(
            f"/{SERVICE}/ChannelStream", response_deserializer=pb.ChannelOutbound.FromString
        )
        self.call = stub(iter(self._outgoing.get, None), timeout=client.deadline)
        self.call.add_done_callback(lambda _: self._outgoing.put(None))
        self._unread: list[Any] = []

    def send_bytes(self, data: Optional[bytes]) -> None:
        """None ends the stream."""
        self._outgoing.put(data)

    def send(self, **event: Any) -> None:
        self.send_bytes(pb.ChannelInbound(**event).SerializeToString())

    def offer(self, **changes: str) -> None:
        fields = {"channel_type": "slack", "channel_name": "chat", "job_id": JOB_ID}
        self.send(register=fields | changes)

    def register(self, job_id: str = JOB_ID) -> bool:
        """False if the controller is still starting."""
        self.offer(job_id=job_id)
        try:
            assert next(self.call).WhichOneof("command") == "welcome"
        except grpc.RpcError:
            assert self.call.code() == grpc.StatusCode.UNAVAILABLE, self.call.details()
            return False
        return True

    def _commands(self) -> Iterator[Any]:
        yield from list(self._unread)
        for command in self.call:
            self._unread.append(command)
            yield command

    def take(self, kind: str, **fields: Any) -> Any:
        """The first command of this kind, with these fields, that has not been taken yet."""
        for command in self._commands():
            part = getattr(command, kind)
            if command.HasField(kind) and all(getattr(part, k) == v for k, v in fields.items()):
                self._unread.remove(command)
                return part
        raise AssertionError(f"the stream ended with no {kind}")

    def write(self, *parts: Any, chat: str = "D1", message_id: Optional[str] = None) -> str:
        """Returns the message's id, once it has been acknowledged."""
        spot = {"chat": chat, "message_id": message_id or secrets.token_hex(4)}
        self.send(user_message={"content": blocks(*parts), "sender": "U1", **spot})
        return self.take("ack", **spot).message_id

    def post(self, chat: str = "D1") -> str:
        """The text of the chat's next reply, which is then reported as posted."""
        reply = self.take("send_message", chat=chat)
        self.send(sent={"id": reply.id})
        return text_of(reply)

    def wait_done(self, message_id: str) -> None:
        """Until the agent's work on the message ends, or is given up."""
        self.take("working", message_id=message_id, working=False)

    def status(self) -> Any:
        """Reads to the end; the result has code() and details()."""
        with contextlib.suppress(grpc.RpcError):
            self._unread.extend(self.call)
        return self.call


def connect(controller: Controller, job_id: str = JOB_ID) -> StandInChannel:
    """A stream that has been welcomed."""
    client, streams = controller.agent(), []

    def attempt() -> bool:
        streams.append(StandInChannel(client))
        return streams[-1].register(job_id)

    assert becomes_true(attempt)
    return streams[-1]
