"""A controller that has `clients`, and serves both gRPC and the HTTP API.

    def test_something(sandbox, protocol):
        rig = ClientsRig(sandbox, {"ci": {"models": ["main"]}, "web": {}}).start()
        rig.provider.reply("Hello")
        assert rig.agent("ci").ask("Hi") == "Hello"
        rig.provider.reply("Hello")
        exchange = rig.http("web").post(protocol.request("Hi"))
        assert rig.history("web", exchange.conversation).records()[0]["client"] == "web"
        rig.reload({"ci": {"paused": True}})  # Changes a setting; None removes it, or a client.

Each client has its token in tokens/NAME, but "default", which has the shared one. `rig.api` is the
HttpApi, which sends the shared token, and `rig.controller` is its controller.
"""

import secrets
import socket
from typing import Any, Optional

from fakes.provider import FakeProvider
from fakes.reply import Reply

from . import config
from .agent import Agent, Turn
from .figures import status
from .history import History
from .http_api import HttpApi, point_at
from .http_client import Exchange, HttpClient
from .http_protocols import PROTOCOLS, Protocol
from .raw_grpc import Raw, framed
from .sandbox import Sandbox


class ClientsRig:
    def __init__(
        self, sandbox: Sandbox, clients: dict[str, config.Settings],
        changes: Optional[config.Settings] = None, protocol: Protocol = PROTOCOLS["messages"],
        provider: Optional[FakeProvider] = None,
    ) -> None:
        """Not yet started. Every model of `changes` uses the one provider."""
        self.api = HttpApi(sandbox, protocol, changes, provider)
        self.controller = self.api.controller
        self.provider = self.api.provider
        self.tokens = {"default": self.api.token}
        self._held: list[Turn] = []
        self._clients: dict[str, config.Settings] = {}
        for model in self.controller.settings["models"]:
            point_at(self.controller.credentials(model["name"]), self.provider, protocol)
        (self.controller.dir / "tokens").mkdir()
        self.controller.configure(self._change(dict(clients)))

    def _change(self, clients: dict[str, Optional[config.Settings]]) -> config.Settings:
        for name, changes in clients.items():
            if changes is None:
                del self._clients[name]
                continue
            if name not in self.tokens:
                self.tokens[name] = "tb-" + secrets.token_hex(24)
                (self.controller.dir / "tokens" / name).write_text(f"{self.tokens[name]}\n")
            new = {"name": name} | ({} if name == "default" else {"token_file": f"tokens/{name}"})
            self._clients[name] = config.changed(self._clients.get(name, new), changes)
        return {"clients": list(self._clients.values())}

    def start(self) -> "ClientsRig":
        self.controller.start()
        return self

    def restart(self) -> None:
        self.api.restart()

    def reload(
        self, clients: dict[str, Optional[config.Settings]],
        changes: Optional[config.Settings] = None,
    ) -> None:
        """Adds or changes those clients, and keeps the others."""
        self.controller.reload(self._change(clients) | (changes or {}))

    def agent(self, client: str) -> Agent:
        """A new gRPC connection."""
        return self.controller.agent(token=self.tokens[client])

    def http(self, client: str, protocol: Optional[Protocol] = None) -> HttpClient:
        http = HttpClient(self.api.address, protocol or self.api.protocol, self.tokens[client])
        self.controller.close_first(http)
        return http

    def history(self, client: str, conversation: str = "default") -> History:
        return self.controller.history(conversation, client)

    def figures(self, client: str) -> dict[str, Any]:
        """Its entry in the status."""
        return next(each for each in status(self.controller)["clients"] if each["name"] == client)

    def held_turn(self, client: str, conversation: str) -> tuple[Turn, Reply]:
        """A gRPC turn that has begun to stream, and goes on once the reply is finished."""
        reply = self.provider.hold("So", when=conversation)
        turn = self.agent(client).start(conversation, conversation=conversation)
        assert turn.next_delta() == "So"
        self._held.append(turn)  # grpcio cancels a call that nobody refers to.
        return turn, reply

    def stalled_upload(self, client: str, length: int = 1000, sent: int = 1) -> Exchange:
        """An HTTP request of which the server has accepted the head, and got `sent` bytes."""
        http = self.http(client)
        connection = http.connect()
        path = http.protocol.path(False, "main")
        connection.sendall(http.head(path, length, {"expect": "100-continue"}))
        if connection.recv(12, socket.MSG_PEEK) == b"HTTP/1.1 100":
            connection.recv(len(b"HTTP/1.1 100 Continue\r\n\r\n"))
            connection.sendall(b" " * sent)
        return http.response(connection)

    def raw(self) -> Raw:
        raw = Raw(self.controller.address)
        self.controller.close_first(raw.socket)
        return raw

    def stalled_turn(self, client: str) -> tuple[Raw, int]:
        """A call of Turn, which the server has seen, and whose request never ends."""
        raw, bearer = self.raw(), f"Bearer {self.tokens[client]}"
        stream = raw.open("Turn", authorization=bearer)
        raw.send(stream, framed(b"\n", 1000))
        raw.call("ListModels", framed(b""), authorization=bearer)
        return raw, stream
