"""Runs agents and SDKs that nobody wrote for Tightbeam, where only loopback can be reached.

A test that asks for the fixture `agents` runs in a network namespace of its own, and so do the
fakes and processes that it starts. Python's gRPC client stays outside, so it cannot be used there.

    def test_codex_works(agents, sandbox):
        api = HttpApi(sandbox, PROTOCOLS["responses"], ANY_MODEL).start()
        api.provider.improvise = agents.read_two_files
        done = agents.run("codex", api.address, api.token, PROMPT, FOLLOW_UP)
        assert done.stdout.endswith(LAST_ANSWER + "\n")
"""

import contextlib
import ctypes
import os
import subprocess
from pathlib import Path
from typing import Iterator, NamedTuple, Optional

import pytest

from fakes.reply import Request
from fakes.script import Step, Thinking, ToolCall

from . import ROOT, outside_tool
from .process import Environment, environment

PROMPT, FOLLOW_UP = "Read the two files.", "Is that all?"
FIRST_ANSWER, LAST_ANSWER = "Both are read ✓", "That is all."
FILES = {"one.txt": "the first secret", "two.txt": "the second secret"}
ANY_MODEL = {"models.0.aliases": ["*"]}
SECONDS = 240  # For each start of a client.

_CLONE_NEWNET = 0x40000000
_MODELS = {
    "messages": "claude-opus-5-5",
    "chat": "gpt-4.1",
    "responses": "gpt-5.6",
    "gemini": "gemini-3.8-flash",
}


class Client(NamedTuple):
    name: str
    protocol: str
    is_library: bool = True  # It can also ask for whole answers.

    @property
    def model(self) -> str:
        """One that both the client and the fake know."""
        return _MODELS[self.protocol]


CLIENTS = {client.name: client for client in [
    Client("claude-code", "messages", is_library=False),
    Client("codex", "responses", is_library=False),
    Client("gemini-cli", "gemini", is_library=False),
    *(Client(f"opencode-{p}", p, is_library=False) for p in ("messages", "chat", "responses")),
    Client("anthropic-messages", "messages"),
    Client("anthropic-threads", "messages"),
    *(Client(f"{name}-messages", "messages") for name in ("ai", "langgraph")),
    *(
        Client(f"{name}-{protocol}", protocol)
        for name in ("openai", "ai", "langgraph", "openai-agents")
        for protocol in ("chat", "responses")
    ),
]}
# The vendors' Python SDKs, which t/sdk/tool_loop.py runs.
PYTHON_CLIENTS = {
    f"python-{protocol}": Client(f"python-{protocol}", protocol)
    for protocol in ("messages", "chat", "responses")
}
ALL_CLIENTS = CLIENTS | PYTHON_CLIENTS


@contextlib.contextmanager
def loopback_only() -> Iterator[None]:
    """Moves this thread into a new network namespace. What it starts there stays there."""
    libc = ctypes.CDLL(None, use_errno=True)
    with open("/proc/thread-self/ns/net") as outside:
        if libc.unshare(_CLONE_NEWNET) != 0:
            pytest.skip("cannot make a network namespace; run the tests as root")
        try:
            subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
            yield
        finally:
            assert libc.setns(outside.fileno(), _CLONE_NEWNET) == 0, os.strerror(ctypes.get_errno())


class OutsideAgents:
    def __init__(self, directory: Path) -> None:
        """The agents work in `directory`, which gets FILES."""
        self.script = outside_tool("TB_TEST_AGENTS")
        self.dir = directory
        directory.mkdir()
        for name, text in FILES.items():
            (directory / name).write_text(text + "\n")

    def run(
        self, name: str, address: str, token: str, *prompts: str, model: str = "",
        stream: bool = True, env: Environment = None, may_fail: bool = False,
    ) -> subprocess.CompletedProcess[str]:
        """The last answer is in stdout, and the first in stderr."""
        client, origin = ALL_CLIENTS[name], f"http://{address}"
        model = model or client.model
        if name in CLIENTS:
            command = [self.script, "run", name, origin, token, model]
            variables = {"AGENTS_STREAM": str(int(stream)), "AGENTS_TIMEOUT": str(SECONDS)}
            variables = os.environ | variables
        else:
            command = [
                "timeout", str(SECONDS), outside_tool("TB_TEST_PYTHON_SDKS"),
                ROOT / "t/sdk/tool_loop.py", client.protocol, model,
                "streamed" if stream else "whole",
            ]
            variables = environment({
                "ANTHROPIC_BASE_URL": origin, "ANTHROPIC_API_KEY": token,
                "OPENAI_BASE_URL": f"{origin}/v1", "OPENAI_API_KEY": token,
            })
        done = subprocess.run(
            [*command, *prompts], cwd=self.dir, env=variables | (env or {}),
            stdin=subprocess.DEVNULL, capture_output=True, encoding="utf-8",
        )
        assert may_fail or done.returncode == 0, (
            f"{name} failed: {done.stdout[-2000:]}{done.stderr[-4000:]}"
        )
        return done

    def _reading(self, request: Request, file: str) -> Optional[ToolCall]:
        """A call of the tool with which this client reads a file."""
        path = str(self.dir / file)
        for name, _, schema in request.tools:
            if name == "exec_command":
                return ToolCall(name, {"cmd": f"cat {file}"})
            if name == "exec":  # On its newest models, Codex calls its tools from JavaScript.
                code = f'text(await tools.exec_command({{cmd: "cat {file}"}}))'
                is_translated = "input" in (schema or {}).get("properties", {})
                return ToolCall(name, {"input": code} if is_translated else code)
            if name in ("Read", "read", "read_file"):
                keys = schema["properties"].keys() & {"file_path", "filePath", "path"}
                return ToolCall(name, {keys.pop(): path})
        return None

    def read_two_files(self, request: Request) -> list[Step]:
        """For FakeProvider.improvise: reads FILES in two rounds, and thinks before each step."""
        if not self._reading(request, ""):
            return ["A title"]
        if any(FOLLOW_UP in block[1] for block in request.dialogue if block[0] == "user"):
            return [Thinking("Nothing is left."), "That is ", "all."]
        results = "".join(block[2] for block in request.dialogue if block[0] == "result")
        rounds = sum(block[0] == "result" for block in request.dialogue)
        for file, text in list(FILES.items())[:rounds]:
            if text not in results:
                return [f"The client did not read {file}: {results}"]
        for file in list(FILES)[rounds:]:
            return [Thinking(f"Now {file}."), f"Reading {file}. ", self._reading(request, file)]
        return [Thinking("Done."), "Both are ", "read ✓"]
