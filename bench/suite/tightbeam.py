"""Tightbeam as a peer: one controller with a child Job or an external Job, or a sidecar for each
stream."""

import hashlib
import json
import os
import secrets
import subprocess
import tempfile
from pathlib import Path

from . import provider
from .peer import Peer
from .process import ROOT, Failure, Server

BINARY = Path(os.environ.get("TB_BENCH_BINARY") or ROOT / "objs/static/tightbeam").absolute()

_PORT = 9002
GRPC_PORT, HTTP_PORT = _PORT, _PORT + 1  # Of a controller that listens on both.
_SECRET_DIR = 'secret_dir = "../secrets";'
_PRICES = 'prices = ( { match = "*"; input = 0.15; output = 0.6; } );'
_TEAM = f"""
history = {{ dir = "team-history"; signing_key_file = "../signing.pem"; }};
clients = ( {{ name = "agents"; token_sha256 = "{hashlib.sha256(b"client-1").hexdigest()}";
    daily_usd = 10000.0; monthly_usd = 100000.0; }} );
"""


class _Tightbeam(Peer):
    binary = BINARY
    relays_sessions = False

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
            f'models = ( {{ name = "default"; {model} }} );\n'
        )
        self.servers.append(Server([self.binary, "-c", "tightbeam.conf"], home))

    def finish_indexing(self) -> None:
        """A list is answered only once the index has every line."""
        command = [str(self.binary), "conversations", "--json", "-c", "0/tightbeam.conf"]
        listing = subprocess.run(command, cwd=self.home, capture_output=True, text=True)
        if listing.returncode != 0 or not json.loads(listing.stdout)["complete"]:
            raise Failure(f"the index is not complete: {listing.stderr or listing.stdout}")


class Controller(_Tightbeam):
    def launch(self) -> None:
        front = f'grpc = {{ listen = "127.0.0.1:{_PORT}"; }};'
        self.add_instance(front, f"{_SECRET_DIR} concurrency = 1024;")
        self.servers[0].wait_listening(_PORT)

    def target(self, streams: int) -> list[str]:
        return ["grpc", str(_PORT)]


class HttpApi(_Tightbeam):
    """The controller as a proxy like the others: it gets their requests, and relays them."""

    relays_sessions = translates_sessions = True
    _is_for_team = False

    def launch(self) -> None:
        grpc = f'grpc = {{ listen = "unix:{self.sockets}/grpc.sock"; }};'
        front = f'{grpc} http = {{ listen = "127.0.0.1:{_PORT}"; }};'
        model = f'{_SECRET_DIR} concurrency = 1024; aliases = ("gpt-4o-mini");'
        if self._is_for_team:
            front, model = f"{front} {_TEAM}", f"{model} {_PRICES}"
        self.add_instance(front, model)
        self.servers[0].wait_listening(_PORT)

    def prepare_sessions(self) -> None:
        """Starts again as a team would run it, with an empty history."""
        self.stop()
        key = "openssl genpkey -algorithm ed25519 -out signing.pem"
        subprocess.run(key.split(), cwd=self.home, check=True)
        self._is_for_team = True
        self.launch()

    def settle(self) -> None:
        if self._is_for_team:
            self.finish_indexing()

    def target(self, streams: int) -> list[str]:
        return ["http", str(_PORT)]


class WithClients(_Tightbeam):
    """Listens for both protocols, and is measured over one."""

    def __init__(self, home: Path, protocol: str, settings: str) -> None:
        super().__init__(home)
        self._protocol, self._settings = protocol, settings

    def launch(self) -> None:
        front = " ".join(
            f'{name} = {{ listen = "127.0.0.1:{port}"; max_connections = 700; }};'
            for name, port in (("grpc", GRPC_PORT), ("http", HTTP_PORT))
        )
        self.add_instance(f"{front} {self._settings}", f'{_SECRET_DIR} aliases = ("gpt-4o-mini");')
        self.servers[0].wait_listening(HTTP_PORT)

    def target(self, streams: int) -> list[str]:
        return [self._protocol, str(GRPC_PORT if self._protocol == "grpc" else HTTP_PORT)]


class Replicas(_Tightbeam):
    """Controllers on one database."""

    def __init__(self, home: Path, protocol: str, count: int, connection: str) -> None:
        super().__init__(home)
        self._protocol = protocol
        self._ports = [{"grpc": GRPC_PORT + 2 * n, "http": HTTP_PORT + 2 * n} for n in range(count)]
        (home / "postgres").write_text(connection)

    def launch(self) -> None:
        for ports in self._ports:
            front = " ".join(
                f'{name} = {{ listen = "127.0.0.1:{port}"; }};' for name, port in ports.items())
            self.add_instance(f'{front} history = {{ postgres_file = "../postgres"; }};',
                              f'{_SECRET_DIR} aliases = ("gpt-4o-mini");')
            self.servers[-1].wait_listening(ports["http"])

    def target(self, streams: int) -> list[str]:
        return [self._protocol, ",".join(str(ports[self._protocol]) for ports in self._ports)]


class Pod(Controller):
    """The path of a turn in a cluster: the Job is a process of its own, which calls the controller
    over TLS. The controller has one listener, so the agents use TLS too."""

    def __init__(self, home: Path) -> None:
        super().__init__(home)
        (home / "job.id").write_text(secrets.token_hex(16))
        # The certificate is its own CA.
        request = """openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2
            -subj /CN=127.0.0.1 -addext subjectAltName=IP:127.0.0.1 -keyout tls.key -out tls.crt"""
        subprocess.run(request.split(), cwd=home, check=True, capture_output=True)
        (home / "job.conf").write_text(
            f'job = {{ controller = "127.0.0.1:{_PORT}"; ca_file = "tls.crt"; name = "default";\n'
            '    secret_dir = "secrets"; job_id_file = "job.id"; capacity = 1024; };\n'
        )

    def launch(self) -> None:
        tls = 'tls_cert = "../tls.crt"; tls_key = "../tls.key";'
        front = f'launcher = "external"; grpc = {{ listen = "127.0.0.1:{_PORT}"; {tls} }};'
        self.add_instance(front, 'job_id_file = "../job.id"; concurrency = 1024;')
        self.servers[0].wait_listening(_PORT)
        self.servers.append(Server([BINARY, "-c", "job.conf"], self.home))

    def target(self, streams: int) -> list[str]:
        return [*super().target(streams), str(self.home / "tls.crt")]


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
            self.add_instance(front, f"{_SECRET_DIR} context_tokens = 900; max_tokens = 64;")
        for number in numbers:
            self.servers[number].wait_listening(self._socket(number))

    def target(self, streams: int) -> list[str]:
        return ["socket", *(str(self._socket(number)) for number in range(streams))]
