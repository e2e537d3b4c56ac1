"""A controller that serves the HTTP API, with a client for one protocol and a fake provider.

The fixture `api` gives one that runs. Its `protocol` is Messages, unless the test is marked with
`every_protocol` or `protocols("chat", "responses")`.

    @every_protocol
    @whole_and_streamed
    def test_a_tool_loop(api, protocol, stream):
        api.provider.reply(Thinking("hm"), ToolCall("bash", {"command": "ls"}))
        body = protocol.request("List it", tools=[protocol.tool()])
        first = api.post(body, stream=stream)  # Has status, headers, received, events, error().
        answer = first.answer()
        history = ["List it", *answer.messages, protocol.result(answer.calls[0], "a.txt")]
        second = api.post(protocol.request(*history, tools=[protocol.tool()]), stream=stream)

        assert api.provider.last.dialogue[-1][-1] == "a.txt"  # Has raw, headers, path, sent.
        assert api.logged_request(first.conversation, second.turn) == json.loads(second.sent)
        assert "a.txt" in api.logs(first.conversation)

    def test_a_hang_up(api, protocol):
        reply = api.provider.hold("Hel")  # With no steps, it holds before the head.
        exchange = api.stream(protocol.request("Hi"), conversation="c")
        exchange.read_until("Hel")
        exchange.close()
        reply.wait_hang_up()
        assert api.history("c").records()

For other settings: `HttpApi(sandbox, protocol, {"http.ping_interval": 1}).start()`. For bytes of
your own: `connection = api.connect()`, `connection.sendall(api.head(path, length) + body)` and
`api.response(connection)`. The fake refuses what its vendor does unless `api.provider.strict` is
False; fakes/script.py has the steps of its replies.
"""

import json
import secrets
from subprocess import CompletedProcess
from typing import Any, Optional

import pytest

from fakes.provider import FakeProvider
from fakes.responses import Responses

from . import config
from .credentials import Credentials
from .history import History
from .http_client import HttpClient
from .http_protocols import PROTOCOLS, Protocol
from .process import Environment, run
from .sandbox import Sandbox


def protocols(*names: str) -> pytest.MarkDecorator:
    return pytest.mark.parametrize("protocol", names, indirect=True)


every_protocol = protocols(*PROTOCOLS)
whole_and_streamed = pytest.mark.parametrize("stream", [False, True], ids=["whole", "streamed"])


def point_at(credentials: Credentials, provider: FakeProvider, protocol: Protocol) -> None:
    credentials.point_at(provider)
    if protocol.name == "responses":
        credentials.set("api", "chat responses")
        credentials.set("model", Responses.model)


class HttpApi(HttpClient):
    def __init__(
        self, sandbox: Sandbox, protocol: Protocol, changes: Optional[config.Settings] = None,
        provider: Optional[FakeProvider] = None, env: Environment = None,
    ) -> None:
        """Not yet started. With {"grpc.token_file": None} it asks for no token."""
        self.provider = provider or sandbox.provider(protocol.provider)
        settings = {"http.listen": sandbox.free_address(), "grpc.token_file": "token"}
        self.controller = sandbox.controller(self.provider, settings | (changes or {}), env)
        point_at(self.controller.credentials(), self.provider, protocol)
        token = "tb-" + secrets.token_hex(24)
        (self.controller.dir / "token").write_text(token + "\n")
        listen = self.controller.settings["http"]["listen"]
        if listen.startswith("unix:"):
            listen = f"unix:{self.controller.dir / listen[5:]}"
        super().__init__(listen, protocol, token)
        self.controller.close_first(self)

    def start(self) -> "HttpApi":
        self.controller.start()
        return self

    def restart(self) -> None:
        self.controller.quit()
        self.start()

    def history(self, conversation: str) -> History:
        """Its `records()` are the lines of the conversation's log."""
        return self.controller.history(conversation)

    def conversations(self) -> list[str]:
        if database := self.controller.database:
            names = database.query("SELECT name FROM logs WHERE name !~ '/|^default$' ORDER BY 1")
            return [name for name, in names]
        directory = self.history("any").path.parent
        return sorted(path.stem for path in directory.glob("*.ndjson"))

    def tool(self, command: str, conversation: str, *options: str) -> CompletedProcess[str]:
        """Runs `logs`, `verify` or `repair` on the log. A database is verified as a whole."""
        if not self.controller.database:
            return run(command, *options, self.history(conversation).path)
        which = [] if command == "verify" else ["--conversation", conversation]
        return self.controller.command(command, *which, *options)

    def _output(self, command: str, conversation: str, *options: str) -> str:
        done = self.tool(command, conversation, *options)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def logs(self, conversation: str, *options: str) -> str:
        """What `tightbeam logs` prints; it must succeed, as must the next two."""
        return self._output("logs", conversation, *options)

    def logged_request(self, conversation: str, turn: int) -> Any:
        return json.loads(self.logs(conversation, "--request", str(turn)))

    def verify(self, conversation: str) -> str:
        return self._output("verify", conversation)
