"""How the sidecar joins MCP calls with the runtime's, and what outlives a failure."""

import signal

import pytest

from fakes.mcp import text_result
from fakes.script import Finish, HttpError, ToolCall
from harness import every_provider, procfs
from harness.figures import status
from harness.mcp_rig import LOCAL, Rig
from harness.socket_client import text, tool, tool_result, user
from harness.waiting import becomes_true

REMOTE = ToolCall("remote", {"q": "hidden"}, id="r1")
MIXED = (REMOTE, ToolCall("local", {}, id="l1"))
AFTER_REMOTE = [("user", "go"), ("call", "remote", {"q": "hidden"}), ("result", "remote ran")]


@pytest.fixture
def server(sandbox):
    return sandbox.mcp("json", "remote", "files.read")


@pytest.fixture
def rig(sandbox, provider, server):
    return Rig(sandbox, provider, a=server).start()


@every_provider
def test_mixed_results_keep_the_order_of_the_calls(rig, server, provider):
    assert len(rig.offered()) == 3
    legal_name = provider.last.tools[2][0]
    slow = server.hold("remote")
    reply = rig.ask("Looking.", REMOTE, ToolCall("local", {"n": 1}),
                    ToolCall(legal_name, {"q": "hidden"}), ToolCall("local", {"n": 2}))
    one, two = reply.result["tool_calls"]
    assert (one["input"], two["input"]) == ({"n": 1}, {"n": 2})
    assert [each["data"]["name"] for each in reply.outputs if "name" in each["data"]] == [
        "local", "local"
    ]
    slow.wait_call()

    rig.runtime.start_turn(tool_result(two["id"], "two"), tool_result(one["id"], "one"))
    slow.finish(text_result("slow"))

    assert rig.runtime.reply().text == "OK"
    in_order = ["slow", "one", "files.read ran", "two"]
    assert rig.results() == in_order
    logged = [each["content"] for each in rig.logged_results()]
    assert sorted(logged, key=str) == sorted(([text(t)] for t in in_order), key=str)
    assert rig.shown("remote", "files", "hidden", "slow") == []


def test_a_local_tool_shadows_a_remote_one(rig, server, provider):
    reply = rig.ask(REMOTE, tools=[tool("remote", "The runtime's own.")])
    assert [call["name"] for call in reply.result["tool_calls"]] == ["remote"]
    assert [each[1] for each in provider.last.tools] == [
        "The runtime's own.", f"files.read on {server.port}"
    ]
    rig.runtime.turn(tool_result("r1", "mine"))
    assert (rig.results(), server.calls) == (["mine"], [])


def test_a_sender_gets_the_text_of_every_round(rig, provider):
    sender = rig.daemon.sender()
    sender.send("go")
    provider.reply("Looking.", REMOTE)
    assert rig.runtime.answer().result == {"stop_reason": "end_turn", "content": [text("OK")]}
    assert sender.answer() == "Looking.\nOK\n"


def test_the_wait_for_a_call_is_not_the_agents_silence(sandbox, provider, server):
    changes = {"inbox.timeout": 0.5, "sidecar.mcp_timeout": 1}
    rig = Rig(sandbox, provider, changes, a=server).start()
    server.hold("remote")
    sender = rig.daemon.sender()
    sender.send("go")
    provider.reply(REMOTE)
    assert rig.runtime.answer().text == "OK"
    assert sender.answer() == "OK\n"


def test_rounds_stop_at_the_limit(sandbox, provider, server):
    rig = Rig(sandbox, provider, {"sidecar.max_rounds": 2}, a=server).start()
    for _ in range(2):
        provider.reply(ToolCall("remote", {}))
    assert rig.ask(ToolCall("remote", {})).result == {"stop_reason": "end_turn"}
    assert (len(server.calls), len(provider.requests)) == (2, 3)
    rig.daemon.log.wait("warn server: .*raise sidecar.max_rounds")

    assert rig.call("remote") == ("remote ran", False)
    assert rig.results()[2] == "Not run: the limit on rounds of tool calls was reached."


def test_a_limit_that_is_lowered_below_the_rounds_so_far_stops_them(sandbox, provider, server):
    rig = Rig(sandbox, provider, {}, a=server).start()
    for _ in range(2):
        provider.reply(ToolCall("remote", {}))
    third = provider.hold("More.")
    rig.runtime.start_turn(user("go"))
    assert rig.runtime.next_delta() == "More."
    rig.daemon.reload({"sidecar.max_rounds": 1})
    third.finish(REMOTE)
    assert rig.runtime.reply().result == {"stop_reason": "end_turn"}
    assert len(server.calls) == 2


@pytest.mark.parametrize("steps", [(REMOTE,), MIXED], ids=["remote", "mixed"])
def test_a_daemon_that_is_stopping_starts_no_call(rig, server, provider, steps):
    answer = provider.hold("Looking.")
    rig.runtime.start_turn(user("go"), tools=[LOCAL])
    assert rig.runtime.next_delta() == "Looking."
    rig.daemon.master.signal(signal.SIGTERM)
    rig.daemon.log.wait("info server: draining")
    answer.finish(*steps)
    assert rig.daemon.master.wait() == 0
    assert rig.start().runtime.turn().text == "OK"
    assert "no result" in rig.results()[0].lower() and server.calls == []


def test_a_call_in_an_answer_that_was_cut_does_not_run(rig, server):
    assert rig.ask("So", REMOTE, Finish("max_tokens")).result["stop_reason"] == "max_tokens"
    rig.offered()
    assert server.calls == [] and rig.shown("remote", "hidden") == []


def test_the_router_gets_no_mcp_tools(rig, server, provider):
    rig.call("remote")
    # It has seen that call in the history, and may copy it.
    copied = rig.ask("coder", REMOTE, agent="router", tools=[tool("pick")])
    assert [each[0] for each in provider.last.tools] == ["pick"]
    assert copied.result == {"stop_reason": "end_turn", "content": [text("coder")]}

    own = rig.ask(ToolCall("pick", {}, id="p1"), agent="router", tools=[tool("pick")])
    assert own.result["tool_calls"] == [{"id": "p1", "name": "pick", "input": {}}]
    assert len(server.calls) == 1 and rig.shown("remote", "hidden") == []


def test_a_call_that_cannot_be_read_is_not_sent_and_names_no_mcp_tool(rig, server, provider):
    assert rig.ask(ToolCall("remote", '{"q": hidden}', id="r1")).text == "OK"
    assert provider.last.dialogue[1][2] == "invalid_tool_call"
    assert server.calls == [] and rig.shown("remote", "hidden") == []


def test_a_providers_error_names_no_mcp_tool(rig, provider):
    rig.offered()
    names = ", ".join(f"'{name}'" for name, _, _ in provider.last.tools)
    error = rig.ask(HttpError(400, f"Invalid schema for {names}, remotely or in remote.")).error
    assert "Invalid schema for 'local', '[tool]', '[tool]', remotely or in [tool]." in (
        error["message"]
    )


def test_remembered_tools_stay_apart_over_a_restart(rig, server, provider):
    rig.offered()
    rig.daemon.quit()
    server.tools = {"remote": {"type": "object"}, "new": {"type": "object"}}
    rig.start()
    provider.reply(*MIXED)
    reply = rig.runtime.turn(user("again"))
    assert [each[0] for each in provider.last.tools] == ["local", "remote", "new"]
    assert [call["name"] for call in reply.result["tool_calls"]] == ["local"]
    rig.runtime.turn(tool_result("l1", "mine"))
    assert rig.results() == ["remote ran", "mine"]


@pytest.mark.parametrize("params", [{}, {"request_id": "second"}], ids=["no id", "an id"])
def test_a_retry_after_mixed_calls_doubles_nothing(rig, server, provider, params):
    rig.ask(*MIXED)
    provider.reply(HttpError(400, "Your credit balance is too low"))
    assert rig.runtime.turn(tool_result("l1", "mine"), **params).error["code"] == 400
    failed = rig.dialogue()
    assert rig.runtime.turn(tool_result("l1", "mine"), **params).text == "OK"
    assert rig.dialogue() == failed and rig.results() == ["remote ran", "mine"]
    assert len(rig.logged_results()) == 2 and len(server.calls) == 1


@pytest.mark.parametrize("params", [{}, {"request_id": "first"}], ids=["no id", "an id"])
def test_a_retry_of_a_turn_that_failed_in_a_later_round(rig, server, provider, params):
    provider.reply(REMOTE)
    provider.reply(HttpError(403, "not now"))
    assert rig.ask(HttpError(403, "not yet"), **params).error["code"] == 403
    assert rig.runtime.turn(user("go"), **params).error["code"] == 403
    assert rig.runtime.turn(user("go"), **params).text == "OK"
    assert rig.dialogue() == AFTER_REMOTE and len(server.calls) == 1

    rig.runtime.turn(user("go"))
    assert rig.dialogue() == AFTER_REMOTE + [("assistant", "OK"), ("user", "go")]


def test_a_person_who_repeats_a_message_after_a_failed_round_means_it(rig, provider):
    provider.reply(REMOTE)
    provider.reply(HttpError(403, "not now"))
    for _ in range(2):
        rig.daemon.sender().send("go")
        rig.runtime.answer()
    assert rig.dialogue() == AFTER_REMOTE + [("user", "go")]


@pytest.mark.parametrize("params", [{}, {"request_id": "first"}], ids=["no id", "an id"])
def test_the_runtime_dies_in_mid_call(rig, server, params):
    call = server.hold("remote")
    rig.begin(REMOTE, **params)
    call.wait_call()
    rig.replace_runtime()
    rig.runtime.start_turn(user("go"), **params)
    call.finish(text_result("remote ran"))
    assert rig.runtime.reply().text == "OK"
    assert rig.dialogue() == AFTER_REMOTE and len(server.calls) == 1


def test_the_runtime_dies_while_results_are_being_logged(sandbox, provider, server):
    rig = Rig(sandbox, provider, {"log_level": "debug"}, a=server).start()
    rig.ask(*MIXED)
    rig.daemon.wait_queued(2)  # The remote result is logged by a turn of its own.
    assert becomes_true(lambda: status(rig.daemon)["turns"]["open"] == 0)
    with procfs.stopped(rig.daemon.worker_pid("log")):
        rig.runtime.start_turn(tool_result("l1", "mine"))
        rig.daemon.wait_queued(3)
        rig.replace_runtime()
    assert rig.runtime.turn(user("next")).text == "OK"
    assert [each["tool_call_id"] for each in rig.logged_results()] == ["r1", "l1"]


def test_the_mcp_worker_is_killed_in_mid_call(rig, server):
    call = server.hold("remote")
    rig.begin(REMOTE)
    call.wait_call()
    rig.daemon.kill_worker("mcp")
    assert rig.runtime.reply().text == "OK"
    assert rig.results() == ["The tool's result was lost. It may have run."]
    assert rig.call("remote") == ("remote ran", False)
    assert server.calls == [("remote", {"q": "hidden"}), ("remote", {})]


@pytest.mark.parametrize("steps", [(REMOTE,), MIXED], ids=["remote", "mixed"])
def test_the_daemon_is_killed_in_mid_call(rig, server, steps):
    call = server.hold("remote")
    rig.begin(*steps, request_id="first")
    call.wait_call()
    rig.daemon.log.allow("master")
    rig.daemon.master.signal(signal.SIGKILL)
    rig.daemon.master.wait()

    reply = rig.start().runtime.turn(user("go"), tools=[LOCAL], request_id="first")
    if steps == MIXED:
        assert [call["id"] for call in reply.result["tool_calls"]] == ["l1"]
        reply = rig.runtime.turn(tool_result("l1", "mine"))
    assert reply.text == "OK"
    assert [item for item in rig.dialogue() if item[0] == "user"] == [("user", "go")]
    assert "no result" in rig.results()[0].lower() and len(rig.results()) == len(steps)
    assert len(server.calls) == 1 and rig.shown("remote", "hidden") == []
    assert rig.call("remote") == ("remote ran", False)


def test_the_runtimes_retry_repeats_no_remote_call_and_no_text(sandbox, provider, server):
    rig = Rig(sandbox, provider, a=server)
    sandbox.real_runtime(rig.daemon.start())
    provider.reply("Looking", REMOTE)
    provider.reply(HttpError(529, "Overloaded", {"retry-after-ms": "10"}))
    provider.reply("Found")
    assert rig.daemon.sent("go").answer() == "Looking\nFound\n"
    assert len(server.calls) == 1
    assert provider.requests[1].dialogue == provider.requests[2].dialogue


def test_the_log_names_the_server_that_runs_a_call(rig):
    rig.ask(*MIXED)
    lines = rig.daemon.history().records()
    [calls] = [line["tool_calls"] for line in lines if "tool_calls" in line]
    assert [call.get("mcp_server") for call in calls] == ["a", None]
