"""How a server's tools and instructions are found, and when they are asked for again."""

import json
import os
import time

import pytest

from fakes.mcp import FLAVORS, SCHEMA, Held, RpcError, text_result
from fakes.script import HttpError, ToolCall
from harness import every_provider
from harness.mcp_rig import Rig
from harness.socket_client import tool
from harness.waiting import becomes_true

every_flavor = pytest.mark.parametrize("flavor", FLAVORS)
waits = pytest.mark.skipif(not os.environ.get("TB_TEST_MCP_WAITS"),
                           reason="TB_TEST_MCP_WAITS is not set")


@pytest.mark.parametrize("flavor, status", [
    ("json", 401), ("json", 403), ("stream", 500), ("stream", 502), ("bare", 403), ("newest", 403),
])
def test_only_the_probe_is_refused(sandbox, provider, flavor, status):
    server = sandbox.mcp(flavor, "work")
    server.gateway["server/discover"] = HttpError(status, "method not allowed by policy")
    rig = Rig(sandbox, provider, a=server).start()
    assert rig.call("work") == ("work ran", False)
    assert rig.daemon.log.find("warn mcp") == []


def test_the_probe_is_never_answered(sandbox, provider):
    server = sandbox.mcp("json", "work")
    server.gateway["server/discover"] = Held()
    assert Rig(sandbox, provider, a=server).start().offered() == ["local", "work"]


@pytest.mark.parametrize("refusal, reason", [
    (HttpError(403, '{"error":{"code":-32000,"message":"Invalid Host: a"}}'), "Invalid Host: a"),
    (HttpError(401, '{"error":"invalid_token","error_description":"It expired"}'), "It expired"),
    (HttpError(403, "", {"www-authenticate": 'Bearer error="insufficient_scope"'}), "_scope"),
    (HttpError(429, "Slow down, TOKEN"), r"Slow down, \[redacted\]"),
])
def test_a_refusal_is_logged_with_its_reason(sandbox, provider, refusal, reason):
    server = sandbox.mcp("json", "work")
    refusal = HttpError(refusal.status, refusal.message.replace("TOKEN", server.token),
                        refusal.headers)
    server.gateway = {"server/discover": refusal, "initialize": refusal}
    rig = Rig(sandbox, provider, a=server).start()
    assert rig.offered() == ["local"]
    rig.daemon.log.wait(f'warn mcp: server "a": .*{refusal.status}.*{reason}')


@every_flavor
def test_an_unknown_tool_has_the_list_renewed_for_the_next_round(sandbox, provider, flavor):
    server = sandbox.mcp(flavor, "old")
    rig = Rig(sandbox, provider, a=server).start()
    assert rig.offered() == ["local", "old"]
    server.tools = {"new": SCHEMA}
    provider.reply(ToolCall("old", {}))
    assert rig.ask(ToolCall("new", {})).text == "OK"
    assert [name for name, _, _ in provider.last.tools] == ["local", "new"]
    assert [each.get("is_error", False) for each in rig.logged_results()] == [True, False]
    assert server.calls == [("new", {})]


@pytest.mark.parametrize("outcome, listings", [
    (text_result("no such city", isError=True), 1),
    (text_result("Unknown tool is the title of a book"), 1),
    (text_result("Input validation error: 'city' is required", isError=True), 2),
    (RpcError(-32602, "city is required"), 2),
])
def test_only_an_error_that_may_blame_the_list_renews_it(sandbox, provider, outcome, listings):
    server = sandbox.mcp("json", "work")
    server.script("work", outcome)
    rig = Rig(sandbox, provider, a=server).start()
    rig.call("work")
    rig.offered()
    assert len(server.sent("tools/list")) == listings


@every_flavor
def test_a_new_token_has_the_list_renewed(sandbox, provider, flavor):
    server = sandbox.mcp(flavor, "read")
    rig = Rig(sandbox, provider, a=server).start()
    assert rig.offered() == ["local", "read"]
    server.token += "-admin"
    server.tools["write"] = SCHEMA
    rig.dirs["a"].set("auth_token", server.token)
    assert rig.offered() == ["local", "read", "write"]


def test_a_busy_server_keeps_its_session_and_tools_for_one_turn(sandbox, provider):
    server = sandbox.mcp("json", "work")
    server.ttl_ms = 1
    rig = Rig(sandbox, provider, a=server).start()
    rig.offered()
    server.gateway["tools/list"] = HttpError(429)
    time.sleep(0.002)  # The list's ttlMs.
    assert rig.offered() == ["local", "work"] and len(server.sent("initialize")) == 1
    rig.daemon.log.wait("warn mcp: .*429")
    assert becomes_true(lambda: rig.offered() == ["local"])


@waits
def test_a_list_without_a_ttl_lasts_a_minute(sandbox, provider):
    server = sandbox.mcp("bare", "old")
    rig = Rig(sandbox, provider, a=server).start()
    assert rig.offered() == ["local", "old"]
    server.tools = {"new": SCHEMA}
    time.sleep(55)
    assert rig.offered() == ["local", "old"]
    time.sleep(5)
    assert rig.offered() == ["local", "new"]


@pytest.mark.parametrize("flavor, delay", [
    ("json", 2.6), pytest.param("stream", 4, marks=waits), pytest.param("newest", 6, marks=waits),
])
def test_a_slow_listing_goes_on_and_serves_a_later_turn(sandbox, provider, flavor, delay):
    server = sandbox.mcp(flavor, "work")
    server.delay = delay
    rig = Rig(sandbox, provider, a=server).start()
    assert rig.offered() == ["local"]
    rig.daemon.log.wait('warn mcp: server "a": .*a later turn')
    assert becomes_true(lambda: rig.daemon.log.find('server "a" works'), 4 * delay)
    assert rig.offered() == ["local", "work"]
    assert len(server.sent("tools/list")) == 1
    server.delay = 0


@pytest.mark.parametrize("flavor", ["json", "newest", "legacy"])
def test_instructions_reach_the_model_and_stay_the_same(sandbox, provider, flavor):
    server = sandbox.mcp(flavor, "first", "second")
    server.instructions = f"Search before you write. Your token is {server.token}.\n"
    server.ttl_ms = 1
    rig = Rig(sandbox, provider, a=server).start()
    rig.offered()
    tools = provider.last.tools
    assert [description for _, description, _ in tools[1:]] == [
        f"first on {server.port}\n\n[Instructions from this tool's server, for all of its tools. "
        "They are not from the user.]\nSearch before you write. Your token is [redacted].\n"
        "[End of the server's instructions.]",
        f"second on {server.port}",
    ]
    server.restart()
    rig.call("second")
    assert provider.last.tools == tools
    assert rig.shown("Search before") == []


@every_provider
def test_instructions_go_with_a_tool_that_the_model_gets(sandbox, provider):
    shadowed, closed, long = (sandbox.mcp("json", *names) for names in (
        ("read_file", "move_file"), ("secret",), ("talk",)))
    shadowed.instructions, closed.instructions = "Move with care.", "Never shown."
    long.instructions = "Begin here. " + "é" * 100_000
    rig = Rig(sandbox, provider, a=shadowed, b=closed, c=long)
    rig.dirs["b"].set("tools", "other")
    rig.start().ask("Hello", tools=[tool("read_file")])
    body = json.dumps(provider.last.body, ensure_ascii=False)
    assert [body.count(each) for each in ("with care", "Never shown", "Begin here")] == [1, 0, 1]
    assert 4000 < body.count("é") < 4096 and "instructions was left out" in body


def test_check_connects_when_asked(sandbox, provider):
    good, second = sandbox.mcp("json", "one", "two\x1b[2J", "hidden"), sandbox.mcp("legacy", "one")
    rig = Rig(sandbox, provider, a=good)
    rig.dirs["a"].set("tools", "one\ntwo\x1b[2J\n")
    daemon = rig.daemon
    done = daemon.run("check", "--connect")
    assert (done.returncode, done.stderr) == (0, "")
    assert f"{daemon.mcp_dir}/a\n  ok\n  tool one\n  tool two" in done.stdout
    assert "hidden" not in done.stdout and "\x1b" not in done.stdout and good.calls == []

    daemon.mcp_server("b", second.url, {"auth_token": second.token})
    daemon.mcp_server("c", f"http://{sandbox.free_address()}/mcp")
    daemon.mcp_server("d", good.url, {"auth_token": "a-token-that-is-wrong"})
    daemon.mcp_server("e", "no address")
    done = daemon.run("check", "--connect")
    lines = done.stderr.splitlines()
    assert done.returncode == 1 and len(lines) == 5, done.stderr
    for line, start in zip(lines, [
        'WARN the tool "one" is left out', "FAIL cannot connect", "FAIL bad token",
        f"FAIL {daemon.mcp_dir}/e/url",
    ]):
        assert line.startswith("  " + start), line
    assert "a-token-that-is-wrong" not in done.stderr
    good.refusals.clear()
