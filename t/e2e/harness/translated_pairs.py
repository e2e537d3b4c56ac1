"""Each pair of an agent's protocol and a provider that does not speak it."""

from typing import Optional

import pytest

from .config import Settings
from .http_api import HttpApi
from .http_protocols import Json, Protocol
from .sandbox import Sandbox

FAKE_OF = {"messages": "anthropic", "chat": "openai", "responses": "responses", "gemini": "gemini"}
PAIRS = [(agent, upstream) for agent in ("messages", "chat", "responses")
         for upstream in FAKE_OF if upstream != agent]
every_translated_pair = pytest.mark.parametrize("protocol, upstream", PAIRS, indirect=["protocol"])

# The fields by which a request asks to see the model's reasoning.
SHOW_REASONING: dict[str, Json] = {
    "messages": {"thinking": {"type": "adaptive"}, "max_tokens": 4096},
    "chat": {"reasoning_effort": "medium"},
    "responses": {"reasoning": {"summary": "auto"}},
}


def translating(
    sandbox: Sandbox, protocol: Protocol, upstream: str, changes: Optional[Settings] = None
) -> HttpApi:
    """Not yet started."""
    api = HttpApi(sandbox, protocol, changes, sandbox.provider(FAKE_OF[upstream]))
    api.controller.credentials().point_at(api.provider)
    return api


def start_translating(sandbox: Sandbox, protocol: Protocol, upstream: str) -> HttpApi:
    return translating(sandbox, protocol, upstream).start()
