"""PostgreSQL for the tests: servers in temporary directories, and a schema for each history."""

import atexit
import functools
import os
import secrets
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Optional

import pytest

from fakes import DEADLINE

from . import ROOT
from .waiting import becomes_true

STORE = os.environ.get("TB_TEST_STORE", "files")
assert STORE in ("files", "postgres"), "TB_TEST_STORE is files or postgres"
ON_POSTGRES = STORE == "postgres"

USER = "tightbeam"  # It has no special rights. Its database has the same name.
_NOBODY = 65534
_DUMPED_SCHEMA = "tightbeam_sample"
_SETTINGS = {
    "listen_addresses": "127.0.0.1", "fsync": "off", "full_page_writes": "off",
    "shared_buffers": "32MB", "max_connections": "200", "dynamic_shared_memory_type": "mmap",
}
# A server ends with the thread that started it, so they all start from this one.
_starter = ThreadPoolExecutor(1)


def program(name: str) -> Path:
    """Of the newest PostgreSQL that is installed. Skips the test if there is none."""
    pytest.importorskip("psycopg2", reason="the Debian package python3-psycopg2 is missing")
    servers = sorted(Path("/usr/lib/postgresql").glob("*/bin/postgres"))
    if not servers:
        pytest.skip("the Debian package postgresql is missing")
    return servers[-1].with_name(name)


def _as_server(*command: Any) -> list[Any]:
    """PostgreSQL refuses to run as root."""
    user = [f"--reuid={_NOBODY}", f"--regid={_NOBODY}", "--clear-groups"]
    return ["setpriv", *(user if os.geteuid() == 0 else []), "--pdeathsig=QUIT", *command]


def _give_to_server(path: Path) -> Path:
    if os.geteuid() == 0:
        os.chown(path, _NOBODY, _NOBODY)
    return path


def _new_directory() -> Path:
    return _give_to_server(Path(tempfile.mkdtemp(prefix="tb-pg-")))


@functools.cache
def _empty_data() -> Path:
    """What initdb makes. Each server starts from a copy."""
    initdb, data = program("initdb"), _new_directory()
    atexit.register(shutil.rmtree, data)
    options = ["--no-sync", "--username=postgres", "--encoding=UTF8", "--locale=C.UTF-8",
               "--auth=trust", "--wal-segsize=1"]
    subprocess.run(_as_server(initdb, *options, data), check=True, capture_output=True, cwd="/")
    (data / "pg_hba.conf").write_text(
        "local all postgres trust\nlocal all all scram-sha-256\nhost all all all scram-sha-256\n")
    return data


class Server:
    """Listens on a loopback port, and on a unix socket in `dir`. Not yet started."""

    def __init__(self, settings: Optional[dict[str, Any]] = None) -> None:
        empty = _empty_data()
        self.dir = _new_directory()
        subprocess.run(["cp", "-a", empty, self.dir / "data"], check=True)
        self.settings = _SETTINGS | (settings or {})
        self.password = secrets.token_hex(16)
        self._port_holder = socket.socket()
        self._port_holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._port_holder.bind(("127.0.0.1", 0))
        self.port: int = self._port_holder.getsockname()[1]
        self._process: Optional[subprocess.Popen[bytes]] = None
        self._has_user = False

    @property
    def log(self) -> str:
        return (self.dir / "log").read_text(errors="replace")

    def add_file(self, source: Path) -> Path:
        """Returns a copy that the server can read, as of a certificate or a key."""
        copy = Path(shutil.copy(source, self.dir))
        copy.chmod(0o600)
        return _give_to_server(copy)

    def start(self) -> "Server":
        options = [f"--{name}={value}" for name, value in self.settings.items()]
        command = _as_server(
            program("postgres"), "-D", self.dir / "data", "-k", self.dir, "-p", str(self.port),
            *options)
        with (self.dir / "log").open("ab") as log:
            self._process = _starter.submit(
                subprocess.Popen, command, stdin=subprocess.DEVNULL, stdout=log, stderr=log,
                cwd="/", start_new_session=True).result()
        assert becomes_true(self._answers), self.log
        if not self._has_user:
            self.administer(f"CREATE USER {USER} PASSWORD '{self.password}'",
                            f"CREATE DATABASE {USER} OWNER {USER} STRATEGY FILE_COPY")
            self._has_user = True
        return self

    def _answers(self) -> bool:
        import psycopg2
        try:
            self.administer()
        except psycopg2.OperationalError:
            assert self._process and self._process.poll() is None, self.log
            return False
        return True

    def stop(self, crash: bool = False) -> None:
        """After a crash, the next start has to replay the write-ahead log."""
        if self._process:
            self._process.send_signal(signal.SIGQUIT if crash else signal.SIGINT)
            self._process.wait(DEADLINE)
        self._process = None

    def restart(self, crash: bool = False) -> None:
        self.stop(crash)
        self.start()

    def connect(self, dbname: str = USER, options: str = "") -> Any:
        """A psycopg2 connection of the superuser, in which each statement commits."""
        import psycopg2
        connection = psycopg2.connect(
            host=self.dir, port=self.port, user="postgres", dbname=dbname, options=options)
        connection.autocommit = True
        return connection

    def administer(self, *statements: str) -> None:
        connection = self.connect("postgres")
        try:
            for statement in statements:
                connection.cursor().execute(statement)
        finally:
            connection.close()

    def close(self) -> None:
        self.stop(crash=True)
        self._port_holder.close()
        shutil.rmtree(self.dir)


@functools.cache
def shared_server() -> Server:
    """The one server of this pytest process. No test may stop it."""
    server = Server()
    atexit.register(server.close)
    return server.start()


class Database:
    """The place for one history: a schema that is empty until an instance connects."""

    def __init__(self, server: Server) -> None:
        self.server = server
        self.schema = f"test_{secrets.token_hex(6)}"
        self._connection: Any = None
        self._lock = threading.Lock()
        self.query(f"CREATE SCHEMA {self.schema}")

    def options(self, **changes: Any) -> dict[str, Any]:
        """libpq's options. A change of None removes one."""
        options = {
            "host": "127.0.0.1", "port": self.server.port, "dbname": USER, "user": USER,
            "password": self.server.password, "options": f"-csearch_path={self.schema}",
        }
        return {name: value for name, value in (options | changes).items() if value is not None}

    def connection_string(self, **changes: Any) -> str:
        return " ".join(f"{name}={value}" for name, value in self.options(**changes).items())

    def connect(self) -> Any:
        """A further connection with the rights of Tightbeam's user, as for holding a lock."""
        return self.server.connect(options=f"-csearch_path={self.schema} -crole={USER}")

    def query(self, sql: str, *params: Any) -> list[tuple[Any, ...]]:
        """Runs `sql`, whose parameters are %s, and returns its rows. A bytea comes as bytes."""
        with self._lock:
            if not self._is_connected():
                self._connection = self.connect()
            cursor = self._connection.cursor()
            cursor.execute(sql, params or None)
            rows = cursor.fetchall() if cursor.description else []
        return [tuple(bytes(v) if isinstance(v, memoryview) else v for v in row) for row in rows]

    def _is_connected(self) -> bool:
        import psycopg2
        try:
            return bool(self._connection) and not self._connection.cursor().execute("SELECT")
        except psycopg2.Error:
            return False

    def value(self, sql: str, *params: Any) -> Any:
        [(value,)] = self.query(sql, *params)
        return value

    def has_tables(self) -> bool:
        return self.value("SELECT to_regclass('tightbeam_schema') IS NOT NULL")

    def create_tables(self) -> None:
        """For a test that fills them before any instance has run."""
        if not self.has_tables():
            files = sorted((ROOT / "src/store/postgres/schema").glob("*.sql"))
            self.query("".join(file.read_text() for file in files))

    def dump(self) -> str:
        """As pg_dump writes it, with a fixed name for the schema."""
        text = self._run_client("pg_dump", "--no-owner", f"--schema={self.schema}")
        lines = text.replace(self.schema, _DUMPED_SCHEMA).splitlines(keepends=True)
        # Older versions of psql do not know these two commands.
        unknown = "\\restrict", "\\unrestrict"
        return "".join(line for line in lines if not line.startswith(unknown))

    def restore(self, dump: str) -> None:
        self.query(f"DROP SCHEMA {self.schema} CASCADE")
        self._run_client("psql", "--no-psqlrc", "--set=ON_ERROR_STOP=1",
                         stdin=dump.replace(_DUMPED_SCHEMA, self.schema))

    def _run_client(self, name: str, *args: str, stdin: str = "") -> str:
        done = subprocess.run([program(name), *args, self.connection_string()], input=stdin,
                              capture_output=True, encoding="utf-8", timeout=DEADLINE)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def live_replicas(self) -> list[str]:
        rows = self.query("SELECT replica FROM sessions WHERE session_is_alive(id) ORDER BY 1")
        return [replica for replica, in rows]

    def end_sessions(self) -> None:
        """Has the server close the connection of each log worker."""
        self.query("SELECT pg_terminate_backend(pid, 10000) FROM session_processes")

    def close(self) -> None:
        if self.server is shared_server_if_started():
            self.query(f"DROP SCHEMA IF EXISTS {self.schema} CASCADE")
        if self._connection:
            self._connection.close()


def shared_server_if_started() -> Optional[Server]:
    return shared_server() if shared_server.cache_info().currsize else None
