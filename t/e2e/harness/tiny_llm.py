"""llama.cpp's server, with a model whose answers repeat and whose tokens are about a byte each."""

import contextlib
import http.client
import os
import subprocess
from typing import Iterator

from fakes import DEADLINE
from fakes.provider import DIALECTS

from . import outside_tool
from .credentials import Credentials
from .sandbox import Sandbox
from .waiting import becomes_true

KEY = "sk-for-the-tiny-model"
GREETING = "Hello from the tiny model ✓"
BASE_PATHS = {"openai": "/v1", "responses": "/v1", "anthropic": ""}  # For each of its protocols.


def _connect(address: str) -> contextlib.closing[http.client.HTTPConnection]:
    return contextlib.closing(http.client.HTTPConnection(address, timeout=DEADLINE))


def _is_healthy(address: str) -> bool:
    with contextlib.suppress(OSError), _connect(address) as client:
        client.request("GET", "/health")
        return client.getresponse().status == 200
    return False


@contextlib.contextmanager
def serving(context_tokens: int, key: str = KEY) -> Iterator[str]:
    """Gives the address. With an empty key, the server asks for none."""
    program = outside_tool("TB_TEST_TINY_LLM")
    env = os.environ | {"TINY_LLM_CTX": str(context_tokens)}
    with contextlib.closing(Sandbox()) as box:
        address = box.free_address()
        with subprocess.Popen([program, "serve", address.split(":")[1], key], env=env) as server:
            try:
                becomes_true(lambda: server.poll() is not None or _is_healthy(address))
                assert _is_healthy(address), f"{program} did not start"
                yield address
            finally:
                server.kill()


def point_at(credentials: Credentials, address: str, provider: str) -> None:
    credentials.set("base-url", f"http://{address}{BASE_PATHS[provider]}")
    credentials.set("provider", DIALECTS[provider].name)
    if api := DIALECTS[provider].api:
        credentials.set("api", api)
    credentials.set("model", "tiny")
    credentials.set("api-key", KEY)
