"""The server reads any list of tools that the mcp worker can make."""

from harness.mcp_rig import Rig


def test_tools_whose_schemas_together_hold_over_a_million_values(sandbox, provider):
    names = [f"tool{number}" for number in range(14)]
    schema = {"type": "object", "properties": {}, "examples": [0] * 80_000}
    server = sandbox.mcp("json", *names)
    server.tools.update(dict.fromkeys(names, schema))
    server.page_size = 1
    rig = Rig(sandbox, provider, a=server).start()

    rig.ask("Hello")
    assert "too long" in provider.refusals.pop().message  # No model takes such a list.
    [offered] = rig.daemon.history().events("tools")
    assert [(t["name"], t["parameters"]) for t in offered["tools"][1:]] == [
        (name, schema) for name in names
    ]
