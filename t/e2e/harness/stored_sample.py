"""What t/samples/record.py and the test of its samples share."""

import shutil
from pathlib import Path
from typing import Any

from fakes.provider import FakeProvider

from .controller import Controller
from .sandbox import Sandbox
from .stand_in_channel import controller_with_channel


def conversations(history: Path) -> list[str]:
    named = (path.stem for path in history.glob("conversations/*.ndjson"))
    return ["default", *sorted(name for name in named if not name.endswith(".router"))]


def open_copy(sandbox: Sandbox, history: Path, provider: FakeProvider) -> Controller:
    """A controller with the channel "chat", not yet started, on a copy of `history`."""
    controller = controller_with_channel(sandbox, {"models.0.daily_tokens": 10**6}, provider)
    shutil.copytree(history, controller.dir / "log")
    return controller


def next_requests(
    sandbox: Sandbox, controller: Controller, provider: FakeProvider
) -> dict[str, Any]:
    """Starts the controller, and returns the request of one more turn in each conversation."""
    sandbox.job(controller.start())
    agent = controller.agent()
    requests = {}
    for name in conversations(controller.dir / "log"):
        assert agent.ask("Next.", conversation=name) == "OK"
        requests[name] = provider.last.body
    return requests
