"""Both ends of the sidecar's socket: a runtime, and a person who sends it messages."""

import base64
import json
import socket
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Optional, Union

from fakes import DEADLINE

Json = dict[str, Any]
Content = Union[str, list[Json]]  # A string stands for one text block.


def text(words: str) -> Json:
    return {"type": "text", "text": words}


def image(data: bytes, media_type: str = "image/png") -> Json:
    return {"type": "image", "media_type": media_type, "data": base64.b64encode(data).decode()}


def document(data: bytes, name: str = "report.pdf") -> Json:
    return {"type": "document", "name": name, "data": base64.b64encode(data).decode()}


def file_incoming(size: int, mime_type: str = "image/png", filename: str = "picture") -> Json:
    return {"type": "file_incoming", "filename": filename, "mime_type": mime_type, "size": size}


def blocks(content: Content) -> list[Json]:
    return [text(content)] if isinstance(content, str) else content


def user(content: Content) -> Json:
    return {"role": "user", "content": blocks(content)}


def tool_result(call_id: str, content: Content) -> Json:
    return {"role": "tool", "tool_call_id": call_id, "content": blocks(content)}


def tool(name: str, description: str = "A tool.", **properties: Json) -> Json:
    parameters = {"type": "object", "properties": properties}
    return {"name": name, "description": description, "parameters": parameters}


def framed(payload: Union[bytes, Json]) -> bytes:
    """Bytes go as they are; an object gains its "jsonrpc" member."""
    if isinstance(payload, dict):
        payload = json.dumps({"jsonrpc": "2.0"} | payload).encode()
    return struct.pack(">I", len(payload)) + payload


@dataclass
class Reply:
    """The `output` notifications of a turn, and the frame that came after them."""

    outputs: list[Json]
    last: Json

    @property
    def deltas(self) -> list[str]:
        return [output["data"]["text"] for output in self.outputs]

    @property
    def text(self) -> str:
        return "".join(self.deltas)

    @property
    def result(self) -> Json:
        assert "result" in self.last, self.last
        return self.last["result"]

    @property
    def error(self) -> Json:
        """Of a response, or of an `error` notification."""
        if self.last.get("method") == "error":
            return self.last["params"]
        assert "error" in self.last, self.last
        return self.last["error"]


class Connection:
    """`received` holds every frame that has been read, without its "jsonrpc" member."""

    def __init__(self, path: Path) -> None:
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(DEADLINE)
        self.socket.connect(str(path))
        self.received: list[Json] = []
        self.last_id = 0

    def write(self, payload: Union[bytes, Json]) -> None:
        self.socket.sendall(framed(payload))

    def request(self, method: str, params: Json) -> None:
        self.last_id += 1
        self.write({"id": self.last_id, "method": method, "params": params})

    def _take(self, count: int) -> bytes:
        """Fewer bytes only at the end of the stream."""
        data = bytearray()
        try:
            while len(data) < count and (part := self.socket.recv(count - len(data))):
                data += part
        except ConnectionResetError:  # The daemon closed with some of our bytes unread.
            pass
        return bytes(data)

    def _read_or_end(self) -> Optional[Json]:
        if not (header := self._take(4)):
            return None
        (length,) = struct.unpack(">I", header)
        frame = json.loads(self._take(length))
        assert frame.pop("jsonrpc") == "2.0", frame
        self.received.append(frame)
        return frame

    def read(self) -> Json:
        frame = self._read_or_end()
        assert frame is not None, f"the daemon closed the connection after {self.received[-3:]}"
        return frame

    def read_to_end(self) -> list[Json]:
        """Returns once the daemon has closed the connection."""
        return list(iter(self._read_or_end, None))

    def next_delta(self) -> str:
        frame = self.read()
        assert frame.get("method") == "output", frame
        return frame["params"]["data"]["text"]

    def reply(self) -> Reply:
        """Reads up to the first frame that is not `output`."""
        outputs = []
        while (frame := self.read()).get("method") == "output":
            outputs.append(frame["params"])
        return Reply(outputs, frame)

    def close(self) -> None:
        self.socket.close()


class Runtime(Connection):
    def register(self) -> "Runtime":
        self.write({"method": "register", "params": {"role": "runtime"}})
        return self

    def human_message(self) -> list[Json]:
        """The content of the next message."""
        frame = self.read()
        assert frame.get("method") == "human_message", frame
        return frame["params"]["content"]

    def start_turn(self, *messages: Json, **params: Any) -> None:
        self.request("turn", {"messages": list(messages), **params})

    def turn(self, *messages: Json, **params: Any) -> Reply:
        self.start_turn(*messages, **params)
        reply = self.reply()
        assert reply.last.get("id") == self.last_id, reply.last
        return reply

    def answer(self, **params: Any) -> Reply:
        """Waits for a person's message, and gives it to the model."""
        return self.turn(user(self.human_message()), **params)


class Sender(Connection):
    def announce(self, content: Content) -> Json:
        """Sends `send`, and returns the response."""
        self.request("send", {"content": blocks(content)})
        response = self.read()
        assert response.get("id") == self.last_id, response
        return response

    def send(self, content: Content, *files: tuple[str, bytes]) -> str:
        """Each file is its media type and its bytes. Returns "delivered" or "queued"."""
        announced = [file_incoming(len(data), media_type) for media_type, data in files]
        response = self.announce(blocks(content) + announced)
        assert "result" in response, response
        for _, data in files:
            self.write(data)
        return response["result"]["status"]

    def wait_delivered(self) -> None:
        frame = self.read()
        assert frame.get("method") == "delivered", frame

    def answer(self) -> str:
        """The agent's text, up to `end_turn`."""
        reply = self.reply()
        assert reply.last.get("method") == "end_turn", reply.last
        return reply.text
