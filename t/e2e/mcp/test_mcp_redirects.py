"""An MCP server's url that redirects."""

import pytest

from harness.mcp_rig import Rig


@pytest.mark.parametrize("flavor", ["json", "newest", "bare"])
def test_a_redirect_that_changes_the_last_slash_is_followed(sandbox, provider, flavor):
    server = sandbox.mcp(flavor, "work")
    server.redirects = {"/mcp/": "/mcp"}
    rig = Rig(sandbox, provider, a=server)
    rig.dirs["a"].set("url", server.url + "/")
    assert rig.start().call("work") == ("work ran", False)


def test_any_other_redirect_is_named_and_not_followed(sandbox, provider):
    server, other = sandbox.mcp("json", "work"), sandbox.mcp("json", "work")
    server.redirects = {
        "/mcp": f"{other.url}/?session=hidden", "/loop": "/loop/", "/loop/": "/loop",
    }
    rig = Rig(sandbox, provider, a=server, b=server)
    rig.dirs["b"].set("url", server.url.replace("/mcp", "/loop"))
    assert rig.start().offered() == ["local"]
    rig.daemon.log.wait(f'server "a": HTTP 307.*if {other.url}/ is the right server, put that in')
    rig.daemon.log.wait('server "b": HTTP 307.*/loop is the right server')
    assert other.connections == 0 and "hidden" not in rig.daemon.log.text
