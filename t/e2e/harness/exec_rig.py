"""What the tests of `tightbeam exec` and `auto/run --exec` share."""

import json
import re
from pathlib import Path

from . import ROOT
from .http_protocols import Protocol

_SOURCE = (ROOT / "src/cli/exec_variables.c").read_text()
_PATTERNS = re.findall(r'"(.*?)"', re.search(r"keys\[\] = \{(.*?)\};", _SOURCE, re.S)[1])
# A name for each pattern of a key that exec removes, but for those that it sets again.
OTHER_KEYS = sorted({pattern.replace("*", "X_") for pattern in _PATTERNS} - {"GEMINI_API_KEY"})

# The variables with the base URL and the token, and the start of the path that the first one has.
_SDKS = {
    "anthropic": ("ANTHROPIC_BASE_URL", "ANTHROPIC_API_KEY", ""),
    "openai": ("OPENAI_BASE_URL", "OPENAI_API_KEY", "/v1"),
    "gemini": ("GOOGLE_GEMINI_BASE_URL", "GEMINI_API_KEY", ""),
}


def post_with_curl(protocol: Protocol, model: str = "main") -> list[str]:
    """A command that finds its way as the protocol's SDK does, and prints a whole answer."""
    base_url, key, base_path = _SDKS[protocol.provider]
    body = protocol.request("Hi")
    if "model" in body:
        body["model"] = model
    path = protocol.path(model=model).removeprefix(base_path)
    headers = protocol.headers(f"${key}") | {"content-type": "application/json"}
    flags = " ".join(f'-H "{name}: {value}"' for name, value in headers.items())
    return ["sh", "-c", f'curl -sS {flags} -d "$0" "${base_url}{path}"', json.dumps(body)]


def write_script(path: Path, script: str) -> None:
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)
