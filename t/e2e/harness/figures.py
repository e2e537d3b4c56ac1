"""What an operator can read of a running controller: its status, and its metrics listener."""

import contextlib
import http.client
import json
import socket
from typing import Any, Optional

from fakes import DEADLINE
from fakes.provider import FakeProvider

from . import config
from .controller import Controller
from .sandbox import Sandbox


def with_metrics(
    sandbox: Sandbox,
    provider: Optional[FakeProvider] = None,
    changes: Optional[config.Settings] = None,
) -> Controller:
    """Not yet started."""
    listener = {"metrics.listen": sandbox.free_address()}
    return sandbox.controller(provider, listener | (changes or {}))


def status(controller: Controller) -> dict[str, Any]:
    done = controller.command("status", "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def model_status(controller: Controller, name: str = "main") -> dict[str, Any]:
    return next(model for model in status(controller)["models"] if model["name"] == name)


def connect(controller: Controller) -> socket.socket:
    """To the metrics listener."""
    place, _, rest = controller.settings["metrics"]["listen"].partition(":")
    if place != "unix":
        return socket.create_connection((place, int(rest)), DEADLINE)
    client = socket.socket(socket.AF_UNIX)
    client.settimeout(DEADLINE)
    client.connect(str(controller.dir / rest))
    return client


def get(controller: Controller, path: str) -> tuple[int, str]:
    with contextlib.closing(http.client.HTTPConnection("localhost")) as client:
        client.sock = connect(controller)
        client.request("GET", path)
        response = client.getresponse()
        return response.status, response.read().decode()


def metrics(controller: Controller) -> dict[str, float]:
    """Each series, spelled as on the page but without "tightbeam_" and quotes."""
    code, page = get(controller, "/metrics")
    assert code == 200
    lines = [line.split(" ") for line in page.splitlines() if not line.startswith("#")]
    values = {name.removeprefix("tightbeam_").replace('"', ""): float(n) for name, n in lines}
    assert len(values) == len(lines), "a series is there twice"
    return values
