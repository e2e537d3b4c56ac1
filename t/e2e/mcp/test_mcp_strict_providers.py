"""What an MCP server sends does not make a provider refuse the request."""

import pytest

from fakes.mcp import text_result
from harness.mcp_rig import Rig

LIMIT = 256 * 1024


@pytest.mark.parametrize("provider", ["anthropic", "openai"], indirect=True)
def test_tools_with_schemas_that_the_provider_would_refuse_are_offered_and_run(sandbox, provider):
    server = sandbox.mcp("json", "bare", "get")
    server.tools["bare"] = {"type": "object"}
    server.tools["get"] = {"type": "object", "properties": {"ids[]": {"type": "array"}}}
    rig = Rig(sandbox, provider, a=server).start()
    assert rig.offered() == ["local", "bare", "get"]
    [name] = provider.last.tools[2][2]["properties"]
    assert rig.call("get", {name: [7]}) == ("get ran", False)
    assert server.calls == [("get", {"ids[]": [7]})]


def test_a_long_result_is_cut_with_a_note(sandbox, provider):
    server = sandbox.mcp("json", "work")
    server.script("work", text_result("€" * 750_000), text_result("x" * LIMIT))
    rig = Rig(sandbox, provider, a=server).start()
    text, is_error = rig.call("work")
    kept, note = text.split("[")
    assert (kept, is_error) == ("€" * (LIMIT // 3), False)
    assert f"{2_250_000 - len(kept.encode())} more bytes" in note and "256 KiB" in note
    assert rig.call("work") == ("x" * LIMIT, False)
