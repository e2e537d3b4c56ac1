"""Runs the real binary and talks to it. A test starts from the fixtures in conftest.py."""

import os
import re
from pathlib import Path

import pytest

from fakes.provider import DIALECTS

ROOT = Path(__file__).resolve().parents[3]
BINARY = Path(os.environ.get("TB_TEST_BINARY") or ROOT / "objs/tightbeam").absolute()
VERSION = re.search(r'TB_VERSION "(.*)"', (ROOT / "src/core/version.h").read_text())[1]

# Runs a test once for each fake provider. The second leaves out those that need the file `api`.
every_provider = pytest.mark.parametrize("provider", list(DIALECTS), indirect=True)
every_vendor = pytest.mark.parametrize(
    "provider", [name for name, dialect in DIALECTS.items() if not dialect.api], indirect=True
)
openai_only = pytest.mark.parametrize("provider", ["openai"], indirect=True)
responses_only = pytest.mark.parametrize("provider", ["responses"], indirect=True)


def outside_tool(variable: str) -> str:
    """The path of a tool that Debian lacks; skips the test if `variable` does not give it."""
    return os.environ.get(variable) or pytest.skip(f"{variable} is not set to the tool's path")
