"""A sidecar, with all of its paths under one TIGHTBEAM_PREFIX."""

import subprocess
from pathlib import Path
from typing import Any, Optional, TypeVar, Union

from . import BINARY, config
from .credentials import Credentials
from .instance import Instance
from .process import Environment, Process, environment, run
from .socket_client import Connection, Content, Runtime, Sender, text, user
from .terminal import Terminal

_SOCKET_PATH_MAX = 107
_Kind = TypeVar("_Kind", bound=Connection)


class Daemon(Instance):
    """`tightbeam-daemon start`; given `changes`, `tightbeam -c FILE` on the same paths."""

    def __init__(self, prefix: Path, changes: Optional[config.Settings], env: Environment) -> None:
        self.socket_path = prefix / "run/tightbeam/tightbeam.sock"
        assert len(bytes(self.socket_path)) <= _SOCKET_PATH_MAX, "set TMPDIR to a shorter path"
        self.mcp_dir = prefix / "run/secrets/mcp"
        self.binary = prefix / "tightbeam-daemon"
        self._from_file = changes is not None
        prefix.mkdir()
        self.binary.symlink_to(BINARY)
        settings = {
            "pid_file": "var/log/tightbeam/.pid",
            "log_level": "debug",
            "history": {"dir": "var/log/tightbeam"},
            "sidecar": {"socket": self.socket_path, "mcp_dir": self.mcp_dir},
            "models": [{"name": "default", "secret_dir": "run/secrets/llm"}],
        }
        env = {"TIGHTBEAM_PREFIX": str(prefix)} | (env or {})
        super().__init__(prefix, config.changed(settings, changes or {}), env)

    def credentials(self) -> Credentials:
        return Credentials(self.dir / "run/secrets/llm")

    def mcp_server(
        self, name: str, url: str, files: Optional[dict[str, Union[str, bytes]]] = None
    ) -> Credentials:
        """`files` may have auth_token, tools and ca.crt. The first must precede the start."""
        directory = Credentials(self.mcp_dir / name)
        for key, value in {"url": url, **(files or {})}.items():
            directory.set(key, value)
        return directory

    def launch(self) -> Process:
        if self._from_file:
            return super().launch()
        self.runs.append(
            Process(None, "start", env=self.env, binary=self.binary, wrapper=self.wrapper))
        return self.master

    def run(self, *args: Any, stdin: str = "") -> subprocess.CompletedProcess[str]:
        """Runs `tightbeam-daemon ARGS` to its end."""
        return run(*args, env=self.env, stdin=stdin, binary=self.binary)

    def spawn(self, *args: Any) -> "subprocess.Popen[str]":
        """Starts `tightbeam-daemon ARGS`, for a `with` statement; its outputs are pipes."""
        return subprocess.Popen(
            [self.binary, *args], env=environment(self.env), cwd="/", encoding="utf-8",
            stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.PIPE,
        )

    def terminal(self, *args: Any) -> Terminal:
        """The same, on a terminal."""
        return Terminal(self.binary, *args, env=self.env)

    def job_pids(self, model: str = "default") -> list[int]:
        return super().job_pids(model)

    def connect(self, kind: type[_Kind]) -> _Kind:
        """A connection that has said nothing yet."""
        connection = kind(self.socket_path)
        self._clients.append(connection)
        return connection

    def runtime(self) -> Runtime:
        """Returns once the daemon serves it."""
        mark = self.log.mark()
        runtime = self.connect(Runtime).register()
        self.log.wait("info server: a runtime has connected", mark)
        return runtime

    def sender(self) -> Sender:
        return self.connect(Sender)

    def sent(self, content: Content, status: str = "delivered") -> Sender:
        """A new sender whose message has got `status`."""
        sender = self.sender()
        assert sender.send(content) == status
        return sender

    def exchange(self, runtime: Runtime, words: str = "Hello") -> str:
        """What a new sender hears, once `runtime` has passed its words, and no others, on."""
        sender = self.sender()
        status = sender.send(words)
        assert runtime.human_message() == [text(words)]
        runtime.turn(user(words))
        if status == "queued":
            sender.wait_delivered()
        return sender.answer()
