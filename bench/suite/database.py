"""A PostgreSQL server with its default settings, which counts the statements that it runs."""

import os
import shutil
import subprocess
import time
from pathlib import Path

from .process import PATIENCE, Failure, Server
from .usage import cpu_microseconds_so_far

_PORT = 9100
_NOBODY = 65534
CONNECTION = f"host=127.0.0.1 port={_PORT} user=postgres sslmode=disable"


def _program(name: str) -> Path:
    found = sorted(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"))
    if not found:
        raise Failure("PostgreSQL is missing; install the Debian package postgresql")
    return found[-1]


class Database:
    """For a `with` statement. Its files are in `home`, which is an empty directory."""

    def __init__(self, home: Path) -> None:
        # PostgreSQL refuses to run as root, and wants every directory above its own to be open.
        # So it runs in a user namespace, in which our user goes by another number.
        other = [shutil.which("unshare"), f"--map-user={_NOBODY}", f"--map-group={_NOBODY}"]
        initdb = [*other, _program("initdb"), "-U", "postgres", "-E", "UTF8", home / "data"]
        subprocess.run([str(word) for word in initdb], check=True, capture_output=True,
                       env={"PATH": os.defpath})
        self._server = Server(
            [*other, _program("postgres"), "-D", home / "data", "-p", _PORT, "-k", "",
             "--shared_preload_libraries=pg_stat_statements"], home)
        deadline = time.monotonic() + PATIENCE
        while subprocess.run([_program("pg_isready"), "-q", "-d", CONNECTION]).returncode:
            if time.monotonic() > deadline:
                raise Failure("PostgreSQL does not start")
            time.sleep(0.05)
        self._value("CREATE EXTENSION pg_stat_statements")

    def __enter__(self) -> "Database":
        return self

    def __exit__(self, *_: object) -> None:
        self._server.ask_to_stop()
        self._server.wait_stopped()

    def _value(self, sql: str) -> str:
        return subprocess.check_output([_program("psql"), "-XAtc", sql, CONNECTION], text=True)

    def statements(self) -> int:
        """Those that clients have sent so far, without the ones inside functions."""
        return int(self._value("SELECT sum(calls) FROM pg_stat_statements"))

    def wal_bytes(self) -> int:
        return int(self._value("SELECT pg_current_wal_lsn() - '0/0'"))

    def cpu_microseconds(self) -> float:
        return cpu_microseconds_so_far(self._server.pid)
