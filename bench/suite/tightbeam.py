"""Tightbeam as a peer: one controller, or a sidecar for each stream."""

import os
import tempfile
from dataclasses import replace
from pathlib import Path

from . import provider
from .load import Work
from .peer import Peer
from .process import ROOT, Server

BINARY = Path(os.environ.get("TB_BENCH_BINARY") or ROOT / "objs/static/tightbeam").absolute()

_PORT = 9002


class _Tightbeam(Peer):
    def __init__(self, home: Path) -> None:
        super().__init__(home)
        # A socket's path must be short, which `home` may not be.
        self._sockets = tempfile.TemporaryDirectory()
        self.sockets = Path(self._sockets.name)
        (home / "secrets").mkdir()
        files = {"provider": "openai", "model": "gpt-4o-mini", "api-key": "fake"}
        for name, value in {**files, "base-url": provider.URL}.items():
            (home / "secrets" / name).write_text(value)

    def __exit__(self, *_: object) -> None:
        self.stop()
        self._sockets.cleanup()

    def add_instance(self, front: str, model: str) -> None:
        number = len(self.servers)
        home = self.home / str(number)
        home.mkdir(exist_ok=True)
        (home / "tightbeam.conf").write_text(
            f'pid_file = "{self.sockets}/{number}.pid";\n'
            f"{front}\n"
            f'models = ( {{ name = "default"; secret_dir = "../secrets"; {model} }} );\n'
        )
        self.servers.append(Server([BINARY, "-c", "tightbeam.conf"], home))


class Controller(_Tightbeam):
    def launch(self) -> None:
        self.add_instance(f'grpc = {{ listen = "127.0.0.1:{_PORT}"; }};', "concurrency = 1024;")
        self.servers[0].wait_listening(_PORT)

    def target(self, streams: int) -> list[str]:
        return ["grpc", f"127.0.0.1:{_PORT}"]

    def short_turns(self, work: Work) -> Work:
        return replace(work, system_size=300, per_conversation=12)


class Sidecars(_Tightbeam):
    open_streams = 50

    def _socket(self, number: int) -> Path:
        return self.sockets / f"{number}.sock"

    def launch(self) -> None:
        self.make_room(1)

    def make_room(self, streams: int) -> None:
        numbers = range(len(self.servers), streams)
        for number in numbers:
            # It has only one conversation, so a small context keeps its requests small.
            front = f'sidecar = {{ socket = "{self._socket(number)}"; }};'
            self.add_instance(front, "context_tokens = 900; max_tokens = 64;")
        for number in numbers:
            self.servers[number].wait_listening(self._socket(number))

    def target(self, streams: int) -> list[str]:
        return ["socket", *(str(self._socket(number)) for number in range(streams))]

    def short_turns(self, work: Work) -> Work:
        return replace(work, system_size=300)
