"""A person's message, from the sender through the runtime and the model, and back."""

import json

import pytest

from fakes import images
from fakes.script import Finish, HttpError, StreamError, Thinking, ToolCall
from harness import ROOT, every_provider, tiny_llm
from harness.dialogue import plain
from harness.socket_client import image, text, tool, tool_result, user

BASH = tool("bash", command={"type": "string"})
PICTURES = [("image/png", images.png(8, 8)), ("image/jpeg", images.JPEG)]


def run_a_tool_loop_on_two_images(daemon, runtime, model_sees=True):
    """Returns the call, and what the sender heard."""
    sender = daemon.sender()
    assert sender.send("List the files", *PICTURES) == "delivered"
    content = runtime.human_message()
    assert content == [text("List the files")] + [image(data, kind) for kind, data in PICTURES]

    content = content if model_sees else content[:1]
    first = runtime.turn(user(content), system="Be brief", tools=[BASH]).result
    (call,) = first["tool_calls"]
    assert first["stop_reason"] == "tool_use"
    last = runtime.turn(tool_result(call["id"], "README"))
    assert last.result == {"stop_reason": "end_turn", "content": [text(last.text)]}

    heard = sender.answer()
    assert "bash" not in json.dumps(sender.received)
    logged = [record for record in daemon.history().records() if "role" in record]
    assert [record["role"] for record in logged] == ["user", "assistant", "tool", "assistant"]
    assert (logged[0]["content"], logged[1]["tool_calls"]) == (content, [call])
    assert daemon.history().texts()[2:] == ["README", last.text]
    return call, heard


@every_provider
def test_a_tool_loop_on_two_images(daemon, runtime, provider):
    provider.reply("Let me ", "look.", ToolCall("bash", {"command": "ls"}))
    provider.reply("One ", "file.")
    call, heard = run_a_tool_loop_on_two_images(daemon, runtime)
    assert (call["name"], call["input"]) == ("bash", {"command": "ls"})
    assert heard == "Let me look.\nOne file.\n"
    assert [item[1:] for item in provider.last.dialogue if item[0] == "image"] == PICTURES
    assert provider.last.system == "Be brief"


@pytest.fixture(scope="module")
def tiny_server():
    with tiny_llm.serving(context_tokens=16384) as address:
        yield address


@pytest.mark.parametrize("dialect", tiny_llm.BASE_PATHS)
def test_a_real_server_runs_a_tool_loop_and_refuses_images(sandbox, tiny_server, dialect):
    daemon = sandbox.daemon()
    tiny_llm.point_at(daemon.credentials(), tiny_server, dialect)
    runtime = daemon.start().runtime()
    call, heard = run_a_tool_loop_on_two_images(daemon, runtime, model_sees=False)
    assert (call["name"], call["input"]) == ("bash", {"command": "tiny"})
    assert heard == tiny_llm.GREETING + "\n"

    sender = daemon.sender()
    sender.send("Look", *PICTURES)
    error = runtime.answer(tools=[]).error
    assert "image input is not supported" in error["message"]
    assert error["data"]["is_worth_retrying"]
    assert "images" in runtime.turn(tools=[]).result["notice"]
    assert sender.answer() == tiny_llm.GREETING + "\n"


def test_each_frame_of_an_exchange(daemon, runtime, provider):
    def output(words):
        return {"method": "output", "params": {"stream": "content", "data": text(words)}}

    reply = provider.hold(Thinking("hm"), "Hel")
    sender = daemon.sent("Hi")
    runtime.start_turn(user(runtime.human_message()))
    assert runtime.next_delta() == sender.next_delta() == "Hel"
    reply.finish("lo")
    runtime.reply(), sender.reply()
    assert runtime.received == [
        {"method": "human_message", "params": {"content": [text("Hi")]}},
        output("Hel"), output("lo"),
        {"id": 1, "result": {"stop_reason": "end_turn", "content": [text("Hello")]}},
    ]
    assert sender.received == [
        {"id": 1, "result": {"status": "delivered"}},
        output("Hel"), output("lo"), output("\n"), {"method": "end_turn"},
    ]


def test_a_call_streams_to_the_runtime_alone(daemon, runtime, provider):
    provider.reply(ToolCall("bash", {"command": "ls"}, id="t1"))
    sender = daemon.sent("Hi")
    reply = runtime.answer(tools=[BASH])
    start, *rest = [output["data"] for output in reply.outputs]
    assert start == {"type": "tool_use_start", "id": "t1", "name": "bash"}
    assert {data["type"] for data in rest} == {"tool_use_input"}
    assert json.loads("".join(data["text"] for data in rest)) == {"command": "ls"}
    assert "content" not in reply.result

    runtime.turn(tool_result("t1", "no") | {"is_error": True})
    assert provider.last.body["messages"][-1]["content"][0]["is_error"] is True
    assert sender.answer() == "OK\n"


@pytest.mark.parametrize("stop, told", [
    ("max_tokens", "max_tokens"), ("stop_sequence", "end_turn"),
])
def test_other_stop_reasons_end_the_exchange(daemon, runtime, provider, stop, told):
    provider.reply("Cut", Finish(stop))
    sender = daemon.sent("Hi")
    assert runtime.answer().result["stop_reason"] == told
    assert sender.answer() == "Cut\n"


def test_system_and_tools_are_kept_until_they_are_replaced(runtime, provider):
    runtime.turn(user("1"), system="First", tools=[BASH])
    runtime.turn(user("2"))
    runtime.turn(user("3"), system="Second")
    runtime.turn(user("4"), tools=[])
    assert [(request.system, len(request.tools)) for request in provider.requests] == [
        ("First", 1), ("First", 1), ("Second", 1), ("Second", 0),
    ]


def test_the_router_is_hidden_from_the_sender_and_has_no_tools(daemon, runtime, provider):
    runtime.turn(user("Before"), tools=[BASH])
    provider.reply("writer")
    provider.reply("A poem")
    sender, waiting = daemon.sent("Write"), daemon.sent("Next", "queued")
    assert runtime.answer(agent="router", system="Pick").text == "writer"
    assert provider.last.tools == []
    assert runtime.turn(agent="writer", system="Write well").text == "A poem"
    assert sender.answer() == "A poem\n"

    history = daemon.history()
    assert history.texts() == ["Before", "OK", "Write", "A poem"]
    assert history.records()[-1]["agent"] == "writer"
    assert "writer" in history.path.with_name("router.ndjson").read_text()
    assert runtime.human_message() == [text("Next")]
    waiting.wait_delivered()


def test_a_repeated_request_id_replays_the_answer(daemon, runtime, provider):
    provider.reply("Once")
    first = runtime.turn(user("Hi"), request_id="r1").result
    runtime.close()
    assert daemon.runtime().turn(user("Hi"), request_id="r1").result == first
    assert len(provider.requests) == 1 and daemon.history().texts() == ["Hi", "Once"]


def test_finish_ends_a_tool_loop_without_the_model(daemon, runtime, provider):
    provider.reply("Trying", ToolCall("bash", {}, id="t1"))
    sender = daemon.sent("Hi")
    runtime.answer(tools=[BASH])
    ending = runtime.turn(tool_result("t1", "Not run"), finish=True).result
    assert ending["stop_reason"] == "end_turn" and len(provider.requests) == 1
    assert sender.answer() == "Trying\n"
    assert daemon.exchange(runtime) == "OK\n"
    assert ("result", "t1", "Not run") in provider.last.dialogue


def test_a_failed_turn_reaches_both_and_the_next_message_is_served(daemon, runtime, provider):
    provider.reply(HttpError(429, "Slow down", {"retry-after": "200"}))
    sender = daemon.sent("Hi")
    error = runtime.answer().error
    assert error["code"] == 429 and "Slow down" in error["message"]
    assert error["data"] == {"kind": "other", "retry_after_ms": 200_000}
    assert sender.read() == {
        "method": "error", "params": {"code": 429, "message": error["message"]},
    }
    assert daemon.exchange(runtime) == "OK\n"
    assert daemon.history().texts() == ["Hi", "Hello", "OK"]


def test_a_turn_that_fails_in_mid_answer_is_no_end_turn(daemon, runtime, provider):
    provider.reply("Half", StreamError("Overloaded"))
    sender = daemon.sent("Hi")
    assert runtime.answer().error["code"] == 529
    reply = sender.reply()
    assert (reply.text, reply.error["code"]) == ("Half", 529)
    assert daemon.history().texts() == ["Hi"]


def test_a_refused_turn_may_be_sent_again(daemon, runtime):
    sender = daemon.sent("Hi")
    content = runtime.human_message()
    assert runtime.turn(user(content), tools=[{}]).error["code"] == -32602
    runtime.turn(user(content))
    assert sender.answer() == "OK\n"


def test_a_refused_turn_that_is_not_sent_again_fails_the_message(daemon, runtime):
    sender = daemon.sent("Hi")
    refusal = runtime.answer(finish="yes").error
    assert sender.reply().error == {"code": 400, "message": refusal["message"]}
    assert daemon.exchange(runtime) == "OK\n"


@every_provider
def test_an_error_names_no_model_provider_address_or_key(daemon, runtime, provider):
    hidden = [provider.dialect.model, provider.name, f":{provider.port}", provider.api_key]
    provider.reply(HttpError(403, f"Denied: {hidden[0]} of {hidden[1].title()} at "
                                  f"{provider.base_url} or 127.0.0.1{hidden[2]} for {hidden[3]}"))
    sender = daemon.sent("Hi")
    assert "Denied: [model] of [provider] at [address]" in runtime.answer().error["message"]
    assert sender.reply().error["code"] == 403
    frames = json.dumps(runtime.received + sender.received).lower()
    assert [word for word in hidden if word in frames] == []


def test_nor_does_an_error_of_the_network(sandbox, provider):
    daemon, address = sandbox.daemon(provider), sandbox.free_address()
    daemon.credentials().set("base-url", f"http://{address}")
    message = daemon.start().runtime().turn(user("Hi")).error["message"]
    hidden = [*address.split(":"), provider.name, provider.dialect.model]
    assert "connect" in message and [word for word in hidden if word in message.lower()] == []


def test_the_originals_log_is_continued(sandbox, provider):
    daemon = sandbox.daemon(provider)
    data = (ROOT / "t/samples/original/sidecar.ndjson").read_bytes()
    daemon.history().write(data)
    assert daemon.start().exchange(daemon.runtime()) == "OK\n"
    assert plain(provider.last.dialogue[-2:]) == [
        ("assistant", "Saved: the image is one red pixel 🟥."), ("user", "Hello"),
    ]
    assert daemon.history().path.read_bytes().startswith(data)
