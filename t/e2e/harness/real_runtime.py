"""Helpers for tests of `tightbeam --tools`, which Sandbox.real_runtime starts."""

import os
from pathlib import Path
from typing import Any, Callable, Union

from fakes.provider import FakeProvider
from fakes.script import ToolCall

from . import procfs
from .daemon import Daemon
from .waiting import becomes_true

ALL_TOOLS = "bash,read_file,write_file,list_directory"
CONNECTED = "info server: a runtime has connected"
PROMPT = "Be brief."
Files = dict[str, Union[str, bytes]]


def write_files(directory: Path, files: Files) -> None:
    for name, content in files.items():
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        (directory / name).write_bytes(content.encode() if isinstance(content, str) else content)


def bash(command: str, **more: Any) -> ToolCall:
    return ToolCall("bash", {"command": command, **more})


def read_file(path: object) -> ToolCall:
    return ToolCall("read_file", {"path": str(path)})


def write_file(path: object, content: str = "x") -> ToolCall:
    return ToolCall("write_file", {"path": str(path), "content": content})


def list_directory(path: object) -> ToolCall:
    return ToolCall("list_directory", {"path": str(path)})


def say(daemon: Daemon, message: str = "Go") -> str:
    """The agent's text for one message."""
    sender = daemon.sender()
    if sender.send(message) == "queued":
        sender.wait_delivered()
    return sender.answer()


def logged_results(daemon: Daemon) -> list[tuple[str, bool]]:
    """The text of each tool's result, and whether it is an error."""
    results = [record for record in daemon.history().records() if record.get("role") == "tool"]
    assert all(len(record["content"]) == 1 for record in results)
    return [(record["content"][0]["text"], record.get("is_error", False)) for record in results]


def run_calls(daemon: Daemon, provider: FakeProvider, *calls: ToolCall) -> list[tuple[str, bool]]:
    """Has the model make the calls in one answer."""
    before = len(logged_results(daemon))
    provider.reply(*calls)
    assert say(daemon) == "OK\n"
    return logged_results(daemon)[before:]


class Gate:
    """A command that says when it has started, and ends when the test lets it."""

    def __init__(self, directory: Path) -> None:
        self._fifo, self._runs = directory / "gate", directory / "runs"
        os.mkfifo(self._fifo)
        self.call = bash(f"echo $$ >> {self._runs}; cat {self._fifo}; true")

    def runs(self) -> list[int]:
        """The shell's pid for each time that it was run; waits for the first."""
        assert becomes_true(lambda: self._runs.exists() and self._runs.read_text())
        return [int(line) for line in self._runs.read_text().split()]

    def open(self, output: str = "") -> None:
        """Returns once the command has ended."""
        shell = self.runs()[0]
        self._fifo.write_text(output)
        assert becomes_true(lambda: not procfs.is_alive(shell))


class StoppableTask:
    """Keeps the next task busy with the model's "answer", or with a "command"."""

    def __init__(self, directory: Path, provider: FakeProvider, busy_with: str) -> None:
        self.wait_busy: Callable[[], object]
        self.let_end: Callable[[], object]  # After the cancel.
        if busy_with == "answer":
            reply = provider.hold("Once")
            self.wait_busy, self.let_end = reply.wait_request, reply.wait_hang_up
        else:
            gate = Gate(directory)
            provider.reply(gate.call)
            self.wait_busy, self.let_end = gate.runs, gate.open
