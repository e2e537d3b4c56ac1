"""When the disk fills after a tool has run, the error says so, and the tool does not run again."""

import pytest

from fakes.mcp import text_result
from fakes.script import HttpError, ToolCall
from harness import procfs
from harness.mcp_rig import LOCAL, Rig
from harness.socket_client import tool_result, user

PAY = ToolCall("pay", {}, id="p1")
ONCE = [("user", "go"), ("call", "pay", {}), ("result", "paid")]


@pytest.fixture
def server(sandbox):
    return sandbox.mcp("json", "pay")


@pytest.fixture
def rig(sandbox, provider, server):
    rig = Rig(sandbox, provider, a=server).start()
    rig.daemon.log.allow("error .*File too large")
    return rig


def disk_full(rig):
    return procfs.disk_full(rig.daemon.worker_pid("log"))


def assert_says(error, *phrases):
    message = error["message"]
    assert error["code"] == 507 and "make room" in message and "not stored" not in message
    assert [phrase for phrase in phrases if phrase not in message] == [], message


@pytest.mark.parametrize("retry", [[], [user("go")]], ids=["no messages", "the same request"])
@pytest.mark.parametrize("params", [{}, {"request_id": "first"}], ids=["no id", "an id"])
def test_the_runtime_is_told_what_was_stored_and_what_ran(rig, server, params, retry):
    call = server.hold("pay")
    rig.begin(PAY, **params)
    call.wait_call()
    with disk_full(rig):
        call.finish(text_result("paid"))
        for error in rig.runtime.reply().error, rig.runtime.turn(*retry, **params).error:
            assert_says(error, "The request was stored, and 1 tool call ran",
                        "results could not be written", "a turn with no messages")
    assert rig.runtime.turn(*retry, **params).text == "OK"
    assert rig.dialogue() == ONCE and len(server.calls) == 1
    assert rig.shown("pay") == []


def test_the_disk_fills_after_the_result_was_stored(rig, server, provider):
    server.script("pay", text_result("paid"))
    provider.reply(PAY)
    answer = provider.hold("Do")
    rig.runtime.start_turn(user("go"))
    assert rig.runtime.next_delta() == "Do"
    with disk_full(rig):
        answer.finish("ne")
        assert_says(rig.runtime.reply().error, "1 tool call ran", "answer could not be written")
    assert rig.runtime.turn().text == "OK"
    assert rig.dialogue() == ONCE and len(server.calls) == 1


def test_a_person_is_told_not_to_repeat_the_message(sandbox, provider, server):
    rig = Rig(sandbox, provider, a=server)
    rig.daemon.start().log.allow("error .*File too large")
    sandbox.real_runtime(rig.daemon)
    call = server.hold("pay")
    provider.reply(PAY)
    sender = rig.daemon.sent("go")
    call.wait_call()
    with disk_full(rig):
        call.finish(text_result("paid"))
        assert_says(sender.reply().error, "Your message was stored, and 1 tool call ran",
                    "Do not repeat the message")
    assert rig.daemon.run("send", "continue").stdout.strip() == "OK"
    assert rig.dialogue() == ONCE + [("user", "continue")] and len(server.calls) == 1


def test_the_runtimes_own_results_were_not_stored_but_the_persons_message_was(rig, provider):
    sender = rig.daemon.sent("go")
    provider.reply(PAY, ToolCall("local", {}, id="l1"))
    rig.runtime.answer(tools=[LOCAL])
    with disk_full(rig):
        assert "it was not stored" in rig.runtime.turn(tool_result("l1", "mine")).error["message"]
        assert_says(sender.reply().error, "Your message was stored, and 2 tool calls ran")
    assert rig.runtime.turn(tool_result("l1", "mine")).text == "OK"
    assert rig.results() == ["pay ran", "mine"]


def test_a_message_that_was_not_stored_is_to_be_sent_again(rig):
    rig.call("pay")
    sender = rig.daemon.sent("again")
    with disk_full(rig):
        for error in rig.runtime.answer().error, sender.reply().error:
            assert error["message"].endswith("send this request again, since it was not stored")


def test_a_providers_error_after_a_call_tells_the_person_that_it_ran(rig, provider):
    sender = rig.daemon.sent("go")
    provider.reply(PAY)
    provider.reply(HttpError(403, "no more of pay; try again"))
    rig.runtime.answer()
    assert sender.reply().error["message"].startswith(
        "no more of [tool]; try again (your message was stored, and 1 tool call ran for it;"
    )


def test_a_refusal_of_a_later_round_says_that_the_request_was_stored(rig, server):
    call = server.hold("pay")
    rig.begin(PAY)
    call.wait_call()
    path = rig.daemon.history().path
    path.write_bytes(path.read_bytes().replace(b'"go"', b'"edited"'))
    rig.daemon.log.allow("error .*(changed|hash chain)")
    call.finish(text_result("paid"))
    error = rig.runtime.reply().error
    assert error["code"] == -32603
    assert "(the request was stored, and 1 tool call ran for it;" in error["message"]


def test_a_providers_507_is_not_taken_for_our_disk(rig, provider):
    provider.reply(PAY)
    message = "wait, and then retry"
    assert rig.ask(HttpError(507, message)).error["message"] == message
