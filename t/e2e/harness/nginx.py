"""A real nginx in front of a controller."""

import contextlib
import socket
import subprocess
import tempfile
from pathlib import Path
from typing import ContextManager, Iterator

from . import outside_tool
from .sandbox import Sandbox
from .waiting import becomes_true

_CONF = """
daemon off;
master_process off;
pid nginx.pid;
events {{ }}
http {{
    access_log access.log;
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    uwsgi_temp_path uwsgi;
    scgi_temp_path scgi;
    {servers}
}}
"""


def is_listening(address: str) -> bool:
    host, port = address.split(":")
    with socket.socket() as probe:
        return probe.connect_ex((host, int(port))) == 0


class Nginx:
    def __init__(self, address: str, directory: Path) -> None:
        self.address = address
        self._access_log = directory / "access.log"

    def wait_requests(self, status: int, count: int) -> None:
        """Waits until it has given that many answers with that HTTP status."""
        assert becomes_true(lambda: self._access_log.read_text().count(f'" {status} ') >= count)


def serving(sandbox: Sandbox, location: str) -> ContextManager[Nginx]:
    """`location` has the directives for every request, such as "grpc_pass HOST:PORT;"."""
    address = sandbox.free_address()
    server = f"server {{ listen {address} http2; location / {{ {location} }} }}"
    return running(sandbox, f"client_max_body_size 0; {server}", address)


@contextlib.contextmanager
def running(sandbox: Sandbox, servers: str, address: str) -> Iterator[Nginx]:
    """`servers` goes into the block "http", and listens on `address`."""
    program = outside_tool("TB_TEST_NGINX")
    directory = Path(tempfile.mkdtemp(dir=sandbox.dir))
    (directory / "nginx.conf").write_text(_CONF.format(servers=servers))
    command = [program, "-p", f"{directory}/", "-e", "error.log", "-c", "nginx.conf"]
    with subprocess.Popen(["setpriv", "--pdeathsig", "KILL", *command]) as process:
        try:
            assert becomes_true(lambda: is_listening(address))
            yield Nginx(address, directory)
        finally:
            process.kill()
