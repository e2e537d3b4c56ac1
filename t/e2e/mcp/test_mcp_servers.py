"""How the mcp worker treats servers: transports, lists, results and faults."""

import base64
import json

import pytest

from fakes.images import png
from fakes.mcp import FLAVORS, Polled, RpcError, text_result
from fakes.script import Cut, End, HttpError, ToolCall
from harness.mcp_rig import Rig
from harness.waiting import becomes_true

every_flavor = pytest.mark.parametrize("flavor", FLAVORS)


def encoded(data):
    return base64.b64encode(data).decode()


@every_flavor
def test_a_tool_on_a_later_page_gives_two_text_items(sandbox, provider, flavor):
    server = sandbox.mcp(flavor, "first", "second", "third")
    server.page_size = 1
    server.script("second", text_result("one é", "two"))
    rig = Rig(sandbox, provider, a=server).start()
    assert server.connections == 0

    assert rig.call("second", {"q": "é\n"}) == ("one é\ntwo", False)
    assert provider.last.tools[1:] == [
        (name, f"{name} on {server.port}", schema) for name, schema in server.tools.items()
    ]
    assert rig.call("third") == ("third ran", False)
    assert server.calls == [("second", {"q": "é\n"}), ("third", {})]
    assert len(server.sessions) == (0 if flavor in ("bare", "newest") else 1)
    assert rig.daemon.log.find("warn (?!master: .* not available)") == []


def test_a_repeated_cursor_ends_the_list(sandbox, provider):
    server = sandbox.mcp("json", "first", "second")
    server.page_size, server.repeats_cursor = 1, True
    assert Rig(sandbox, provider, a=server).start().offered() == ["local", "first", "second"]
    assert len(server.sent("tools/list")) == 2


def test_every_kind_of_content_reaches_the_model(sandbox, provider):
    server = sandbox.mcp("json", "show")
    rig = Rig(sandbox, provider, a=server).start()
    server.script("show", {"content": [
        {"type": "text", "text": "plain\0words"},
        {"type": "image", "mimeType": "image/jpeg", "data": encoded(png(2, 2))},
        {"type": "image", "mimeType": "image/svg+xml", "data": encoded(b"<svg/>")},
        {"type": "image", "mimeType": "image/gif", "data": "not base64!"},
        {"type": "audio", "mimeType": "audio/wav", "data": encoded(b"RIFF")},
        {"type": "resource_link", "uri": "demo://link", "name": "link"},
        {"type": "resource", "resource": {"uri": "demo://text", "text": "embedded words"}},
        {"type": "resource", "resource": {"uri": "demo://blob", "blob": encoded(b"\0\1")}},
        {"type": "hologram"},
    ]})
    text, is_error = rig.call("show")
    marks = ["plain\0words", "image/svg+xml", "image/gif", "audio/wav", "demo://link",
             "embedded words", "demo://blob", "hologram"]
    assert [mark for mark in marks if mark not in text] == [] and not is_error
    assert sorted(marks, key=text.index) == marks
    assert [item for item in rig.dialogue() if item[0] == "image"] == [
        ("image", "image/png", png(2, 2))
    ]

    server.script("show", {"content": [], "structuredContent": {"degrees": 21.5}}, {"content": []})
    assert '"degrees":21.5' in rig.call("show")[0].replace(" ", "")
    assert rig.call("show")[1] is False


def test_images_over_the_limit_of_a_result_end_only_that_call(sandbox, provider):
    server = sandbox.mcp("json", "draw")
    image = {"type": "image", "mimeType": "image/png", "data": encoded(png(1800, 1800))}
    server.script("draw", {"content": [image] * 4})
    rig = Rig(sandbox, provider, a=server).start()
    assert rig.call("draw") == (
        "The tool ran, but its result is larger than the limit of 16 MiB.", True
    )
    assert rig.call("draw") == ("draw ran", False)


def test_a_failed_call_is_an_error_for_the_model(sandbox, provider):
    server = sandbox.mcp("json", "risky")
    server.script("risky", text_result("no such city", isError=True), RpcError(-32602, "q is bad"),
                  HttpError(500, "oops"), HttpError(200, "<html>"), text_result("x" * (33 << 20)))
    rig = Rig(sandbox, provider, a=server).start()
    assert rig.call("risky") == ("no such city", True)
    for cause in ("q is bad", "500", "", "MiB"):
        text, is_error = rig.call("risky")
        assert is_error and cause in text, text
    assert rig.call("risky") == ("risky ran", False)
    assert len(server.calls) == 6


@pytest.mark.parametrize("flavor, status", [
    ("bare", 0), ("json", 404), ("json", 400), ("stream", 404), ("newest", 0), ("legacy", 404),
    ("legacy", 400),
])
def test_a_server_restarts_between_calls(sandbox, provider, flavor, status):
    server = sandbox.mcp(flavor, "work")
    server.stale_status = status
    rig = Rig(sandbox, provider, a=server).start()
    provider.reply(ToolCall("work", {"q": "1"}))
    second = provider.hold()
    rig.begin("Done")
    second.wait_request()

    # The stream of HTTP+SSE outlives its session where a proxy holds it.
    server.sessions.clear() if (flavor, status) == ("legacy", 400) else server.restart()
    second.finish(ToolCall("work", {"q": "2"}))

    assert rig.runtime.reply().text == "Done"
    assert rig.results() == ["work ran", "work ran"]
    assert server.calls == [("work", {"q": "1"}), ("work", {"q": "2"})]


@every_flavor
@pytest.mark.parametrize("fault", [End(), Cut()], ids=["ended", "cut"])
def test_a_call_whose_answer_stops_short_is_not_sent_again(sandbox, provider, flavor, fault):
    server = sandbox.mcp(flavor, "pay")
    server.script("pay", fault)
    rig = Rig(sandbox, provider, a=server).start()
    text, is_error = rig.call("pay", {"q": "1"})
    assert is_error and "may have run" in text, text
    assert rig.call("pay", {"q": "2"}) == ("pay ran", False)
    assert server.calls == [("pay", {"q": "1"}), ("pay", {"q": "2"})]


def test_an_answer_that_can_be_resumed_is_fetched(sandbox, provider):
    server = sandbox.mcp("stream", "pay")
    server.script("pay", Polled(text_result("paid")))
    assert Rig(sandbox, provider, a=server).start().call("pay") == ("paid", False)
    assert len(server.calls) == 1


def bad_request(code, message):
    error = {"code": code, "message": message}
    return HttpError(400, json.dumps({"jsonrpc": "2.0", "id": None, "error": error}))


@pytest.mark.parametrize("flavor, cause", [
    ("bare", "the checkout session has expired"), ("newest", "the checkout session has expired"),
    ("json", "the card was declined"),
])
def test_a_tools_own_400_is_no_stale_session(sandbox, provider, flavor, cause):
    server = sandbox.mcp(flavor, "pay")
    server.script("pay", bad_request(-32000, cause))
    server.ping = bad_request(-32601, "Method not found")
    text, is_error = Rig(sandbox, provider, a=server).start().call("pay")
    assert len(server.calls) == 1
    assert is_error and cause in text


@pytest.mark.parametrize("flavor", ["stream", "legacy"])
def test_a_call_that_times_out_is_cancelled(sandbox, provider, flavor):
    server = sandbox.mcp(flavor, "slow")
    server.hold("slow")
    rig = Rig(sandbox, provider, {"sidecar.mcp_timeout": 0.3}, a=server).start()
    text, is_error = rig.call("slow")
    assert is_error and "0.3 s" in text, text
    assert rig.call("slow") == ("slow ran", False)
    call = server.sent("tools/call")[0]
    assert server.wait_message("notifications/cancelled")["params"]["requestId"] == call["id"]
    assert len(server.calls) == 2


def test_a_server_that_is_down_costs_only_its_own_tools(sandbox, provider):
    down, up = sandbox.mcp("json", "lost"), sandbox.mcp("json", "kept")
    rig = Rig(sandbox, provider, down=down, up=up)
    rig.dirs["down"].set("url", f"http://{sandbox.free_address()}/mcp")
    assert rig.start().offered() == ["local", "kept"]
    rig.daemon.log.wait('warn mcp: server "down": ')
    assert rig.call("kept") == ("kept ran", False)


def test_a_server_goes_down_after_its_list(sandbox, provider):
    server = sandbox.mcp("json", "work")
    rig = Rig(sandbox, provider, a=server).start()
    answer = provider.hold()
    rig.begin("Done")
    answer.wait_request()
    server.is_down = True
    answer.finish(ToolCall("work", {}))
    assert rig.runtime.reply().text == "Done"
    assert rig.logged_results()[0]["is_error"] and server.calls == []


def test_one_name_on_two_servers_goes_to_the_first(sandbox, provider):
    second, first = sandbox.mcp("json", "same", "other"), sandbox.mcp("legacy", "same")
    rig = Rig(sandbox, provider, b=second, a=first).start()
    assert rig.call("same") == ("same ran", False)
    assert [tool[:2] for tool in provider.last.tools[1:]] == [
        ("same", f"same on {first.port}"), ("other", f"other on {second.port}")
    ]
    assert (first.calls, second.calls) == ([("same", {})], [])
    rig.daemon.log.wait('warn mcp: server "b": .*same')


def test_marked_arguments_become_headers(sandbox, provider):
    def marked(kind, name):
        return {"type": kind, "x-mcp-header": name}

    server = sandbox.mcp("newest")
    server.tools = {
        "query": {"type": "object", "properties": {
            "region": marked("string", "Region"), "dry": marked("boolean", "Dry"),
            "page": {"type": "object", "properties": {"size": marked("integer", "Size")}},
        }},
        "invalid": {"type": "object", "properties": {"q": marked("string", "A\r\nB")}},
    }
    rig = Rig(sandbox, provider, a=server).start()
    assert rig.offered() == ["local", "query"]
    inputs = [{"region": "eu", "dry": False, "page": {"size": -7}}, {"region": "é\r\nX: y"},
              {"region": "=?base64?ZXU=?="}, {"region": ""}, {"region": None}]
    rig.ask(*(ToolCall("query", each) for each in inputs))
    assert rig.results() == ["query ran"] * len(inputs)


def test_an_endpoint_on_another_origin_gets_nothing(sandbox, provider):
    server, other = sandbox.mcp("legacy", "work"), sandbox.mcp("legacy", "work")
    server.endpoint_origin = other.origin
    rig = Rig(sandbox, provider, a=server).start()
    assert rig.offered() == ["local"]
    rig.daemon.log.wait('warn mcp: server "a": .*endpoint')
    assert other.connections == 0


def test_a_redirect_is_not_followed(sandbox, provider):
    server, other = sandbox.mcp("json", "work"), sandbox.mcp("bare", "work")
    server.script("work", HttpError(307, headers={"location": other.url}))
    assert Rig(sandbox, provider, a=server).start().call("work")[1] is True
    assert other.connections == 0


@pytest.mark.parametrize("flavor", ["json", "newest", "legacy"])
def test_a_list_is_kept_until_a_change_is_announced(sandbox, provider, flavor):
    server = sandbox.mcp(flavor, "old")
    server.announces_changes = True
    rig = Rig(sandbox, provider, a=server).start()
    assert rig.offered() == ["local", "old"]
    server.tools = {"new": server.tools["old"]}
    assert rig.offered() == ["local", "old"]
    server.announce_change()
    assert becomes_true(lambda: rig.offered() == ["local", "new"])


@pytest.mark.parametrize("flavor", ["stream", "legacy"])
def test_a_servers_ping_is_answered(sandbox, provider, flavor):
    server = sandbox.mcp(flavor, "work")
    assert Rig(sandbox, provider, a=server).start().call("work") == ("work ran", False)
    pong = {"jsonrpc": "2.0", "id": server.sent("tools/call")[0]["id"], "result": {}}
    assert becomes_true(lambda: pong in server.messages)


@pytest.mark.parametrize("flavor, mib, said", [
    ("json", 33, "larger than the limit of 32 MiB). It may have run."),
    ("stream", 33, "larger than the limit of 32 MiB). It may have run."),
    ("legacy", 33, "It may have run."),
])
def test_too_large_a_result_costs_only_its_call(sandbox, provider, flavor, mib, said):
    server = sandbox.mcp(flavor, "work")
    server.script("work", text_result("x" * mib * 2**20))
    rig = Rig(sandbox, provider, a=server).start()
    text, is_error = rig.call("work")
    assert text.endswith(said) and is_error
    assert rig.call("work") == ("work ran", False)
    assert len(server.calls) == 2


def unfinished(**fields):
    return {"resultType": "input_required", **fields}


def test_a_call_goes_on_with_the_state_that_it_is_given(sandbox, provider):
    server = sandbox.mcp("newest", "work")
    server.script("work", unfinished(requestState='é"1'), unfinished(requestState=""))
    assert Rig(sandbox, provider, a=server).start().call("work", {"q": "x"}) == ("work ran", False)
    sent = server.sent("tools/call")
    assert [each["params"].get("requestState") for each in sent] == [None, 'é"1', ""]
    assert len({each["id"] for each in sent}) == 3 and server.calls == [("work", {"q": "x"})] * 3


@pytest.mark.parametrize("fields, sendings", [
    ({"requestState": "s"}, 17),
    ({"requestState": "s", "inputRequests": {"a": {"method": "roots/list"}}}, 1),
    ({"requestState": None}, 1),
    ({}, 1),
])
def test_a_call_that_cannot_go_on_is_given_up(sandbox, provider, fields, sendings):
    server = sandbox.mcp("newest", "work")
    server.script("work", *[unfinished(**fields)] * 20)
    text, is_error = Rig(sandbox, provider, a=server).start().call("work")
    assert text.startswith("The tool did not finish") and is_error
    assert len(server.calls) == sendings


def test_a_call_that_is_stopped_between_rounds_may_have_run(sandbox, provider):
    server = sandbox.mcp("newest", "work")
    server.script("work", unfinished(requestState="s"), HttpError(401))
    text, is_error = Rig(sandbox, provider, a=server).start().call("work")
    assert text.endswith("It may have run.") and is_error
    assert len(server.calls) == 2


@pytest.mark.parametrize("ttl_ms, expires", [(1, True), (0, False), (2**63 - 1, False)])
def test_a_list_lasts_for_its_ttl(sandbox, provider, ttl_ms, expires):
    server = sandbox.mcp("newest", "old")
    server.ttl_ms = ttl_ms
    rig = Rig(sandbox, provider, a=server).start()
    assert rig.offered() == ["local", "old"]
    server.tools = {"new": server.tools["old"]}
    if expires:
        assert becomes_true(lambda: rig.offered() == ["local", "new"])
    else:
        assert rig.offered() == rig.offered() == ["local", "old"]


def test_schemas_that_providers_refuse_are_mended(sandbox, provider):
    some, empty = {"q": {"type": "string"}}, {"type": "object", "properties": {}}
    cases = [
        ({}, empty),
        ({"type": "string"}, empty),
        ({"properties": some}, empty | {"properties": some}),
        ({"anyOf": [{"properties": some}]}, empty | {"properties": some}),
        ({"type": "object", "oneOf": [{"properties": some}]}, empty | {"properties": some}),
        ({"type": "object", "not": {"properties": some}}, empty),
        ({"type": "object", "enum": [{"properties": some}]}, empty),
        ({"type": "object", "properties": []}, empty),
        ({"type": "object", "properties": some, "required": None}, empty | {"properties": some}),
    ]
    server = sandbox.mcp("json")
    server.tools = {f"tool{i}": given for i, (given, _) in enumerate(cases)}
    assert Rig(sandbox, provider, a=server).start().call("tool3") == ("tool3 ran", False)
    assert [schema for _, _, schema in provider.last.tools[1:]] == [sent for _, sent in cases]
