"""Joins this process's network to the full cluster's, through Unix sockets."""

import subprocess
import sys
import uuid

from . import relay
from .tool import Cluster, Word

NODE = "node.test"  # The node's name in the cluster's DNS.


class Network:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._relays: list[subprocess.Popen[bytes]] = []

    def reach(self, address: str) -> str:
        """Gives a gRPC target for HOST:PORT in the cluster. Each connection resolves it anew."""
        path = self._socket_path()
        self._relay(self._cluster.command("exec"), path, address)
        return f"unix:{path}"

    def expose(self, url: str) -> str:
        """Lets pods reach a server on 127.0.0.1, and gives its URL or address as they know it."""
        port = url.partition("127.0.0.1:")[2].partition("/")[0]
        path = self._socket_path()
        self._relay([], path, f"127.0.0.1:{port}")
        self._relay(self._cluster.command("exec"), f"{NODE}:{port}", path)
        return url.replace("127.0.0.1", NODE)

    def _socket_path(self) -> str:
        return f"{self._cluster.dir}/{uuid.uuid4().hex[:8]}.sock"

    def _relay(self, prefix: list[Word], listen: str, connect: str) -> None:
        # -I keeps this directory's modules from hiding Python's own.
        command = [*prefix, sys.executable, "-I", relay.__file__, listen, connect]
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._relays.append(process)
        assert process.stdout and process.stdout.readline(), f"cannot listen on {listen}"

    def close(self) -> None:
        for process in self._relays:
            process.kill()
            process.communicate()
