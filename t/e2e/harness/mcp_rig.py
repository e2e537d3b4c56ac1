"""A sidecar with MCP servers, a scripted model, and a runtime that has the one tool "local"."""

import json
from typing import Any, Optional

from fakes.provider import FakeProvider
from fakes.script import ToolCall

from . import config
from .dialogue import plain
from .sandbox import Sandbox
from .socket_client import Json, Reply, tool, user

LOCAL = tool("local")


class Rig:
    def __init__(
        self, sandbox: Sandbox, provider: FakeProvider,
        changes: Optional[config.Settings] = None, **servers: Any,
    ) -> None:
        """Not yet started. Each of `servers` has a `url` and a `token`."""
        self.provider = provider
        self.daemon = sandbox.daemon(provider, changes)
        self.dirs = {
            name: self.daemon.mcp_server(
                name, f"{server.url}\n", {"auth_token": f"{server.token}\n"} if server.token else {}
            ) for name, server in servers.items()
        }

    def start(self) -> "Rig":
        self.runtime = self.daemon.start().runtime()
        return self

    def replace_runtime(self) -> None:
        mark = self.daemon.log.mark()
        self.runtime.close()
        self.daemon.log.wait("info server: the runtime has disconnected", mark)
        self.runtime = self.daemon.runtime()

    def begin(self, *steps: Any, **params: Any) -> None:
        """Starts a turn whose first answer has these steps."""
        self.provider.reply(*steps)
        self.runtime.start_turn(user("go"), **{"tools": [LOCAL]} | params)

    def ask(self, *steps: Any, **params: Any) -> Reply:
        self.begin(*steps, **params)
        return self.runtime.reply()

    def offered(self) -> list[str]:
        """Runs a turn, and returns the names of the tools that the model got."""
        assert self.ask("Hello").result["stop_reason"] == "end_turn"
        return [name for name, _, _ in self.provider.last.tools]

    def call(self, name: str, arguments: Optional[Json] = None) -> tuple[str, bool]:
        """Has the model call an MCP tool. Returns the result's text, and whether it is an error."""
        assert self.ask(ToolCall(name, arguments or {})).result["stop_reason"] == "end_turn"
        return self.results()[-1], self.logged_results()[-1].get("is_error", False)

    def dialogue(self) -> list[tuple[Any, ...]]:
        """Of the model's latest request."""
        return plain(self.provider.last.dialogue)

    def results(self) -> list[str]:
        return [item[1] for item in self.dialogue() if item[0] == "result"]

    def logged_results(self) -> list[Json]:
        return [each for each in self.daemon.history().records() if each.get("role") == "tool"]

    def shown(self, *words: str) -> list[str]:
        """Those of the words, and of the model's and the provider's names, in a runtime's frame."""
        frames = json.dumps(self.runtime.received).lower()
        hidden = (*words, "mcp", self.provider.name, self.provider.dialect.model)
        return [word for word in hidden if word.lower() in frames]
