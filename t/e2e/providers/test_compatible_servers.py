"""The `openai` provider, on each server that imitates OpenAI in its own way."""

import json

import pytest

from fakes import images
from fakes.compatible import GoogleStream
from fakes.dialect import data_event
from fakes.refusal import count_tokens
from fakes.script import End, HttpError, Ping, Raw, StreamError, Thinking, ToolCall, Usage
from harness.contract import image, pb, result, tool, user
from harness.notes import REMOVED_NOTE
from harness.sandbox import model


def on(*servers):
    return pytest.mark.parametrize("provider", servers, indirect=True)


every_server = on("ollama", "vllm", "llama.cpp", "openrouter", "azure", "deepseek", "google")
CALLS = ToolCall("bash", {"command": "ls"}), ToolCall("bash", {"command": "pwd"})


def run_tool_loop(agent, provider):
    """Returns the message with the calls, as it was sent back."""
    provider.reply(Thinking("plan"), *CALLS)
    calls = agent.start("go", tools=[tool()]).complete().tool_calls
    assert agent.ask(*[result(call.id, "ok") for call in calls]) == "OK"
    return provider.last.body["messages"][1]


@every_server
def test_the_limit_is_read_and_text_calls_and_usage_come_through(agent, provider):
    provider.reply(Ping(), Thinking("plan"), "Look", "ing.", *CALLS, usage=Usage(90, 21, 40))
    turn = agent.start("go", tools=[tool(), tool("7z")])
    complete = turn.complete()
    is_known_to_reason = provider.last.model in ("o3", "gemini-3.8-flash")
    assert provider.last.max_tokens == (32_000 if is_known_to_reason else 8192)
    assert (complete.stop_reason, turn.streamed) == (pb.TOOL_USE, "Looking.")
    assert complete.usage == pb.Usage(input_tokens=90, output_tokens=21, cached_input_tokens=40)
    first, second = complete.tool_calls
    assert [json.loads(call.input_json) for call in (first, second)] == [c.input for c in CALLS]

    assert agent.ask(result(second.id, "/"), result(first.id, "README")) == "OK"
    assert provider.last.dialogue[-2:] == [
        ("result", first.id, "README"), ("result", second.id, "/"),
    ]
    assert agent.ask("thanks") == "OK"


@pytest.mark.parametrize("provider, expected", [
    ("ollama", {"reasoning": "plan"}),
    ("vllm", {"reasoning": "plan"}),
    ("llama.cpp", {"reasoning_content": "plan"}),
    ("deepseek", {"reasoning_content": "plan"}),
    ("openrouter", {"reasoning_details": [
        {"type": "reasoning.text", "index": 0, "text": "plan", "signature": "plan"},
    ]}),
], indirect=["provider"])
def test_reasoning_goes_back_under_the_name_that_it_came_with(agent, provider, expected):
    sent = run_tool_loop(agent, provider)
    assert {name: sent[name] for name in sent if "reasoning" in name} == expected


@on("google")
def test_a_signature_goes_back_on_its_call(agent, provider):
    assert [call.get("extra_content") for call in run_tool_loop(agent, provider)["tool_calls"]] == [
        {"google": {"thought_signature": GoogleStream.SIGNATURE}}, None,
    ]


@every_server
def test_another_models_calls_are_taken(sandbox, provider):
    before = sandbox.provider("anthropic")
    controller = sandbox.controller(before, {"models": [model("main"), model("next")]})
    controller.credentials("next").point_at(provider)
    agent = controller.start().agent()
    agent.ask("hello")
    before.reply(Thinking("plan"), ToolCall("bash", id="t1"))
    agent.ask("go", tools=[tool()])
    assert agent.ask(result("t1", "ok"), model="next") == "OK"
    assert "plan" not in json.dumps(provider.last.body)


@pytest.mark.parametrize("provider, refusal", [
    ("deepseek", "The `reasoning_content` is not valid."),
    ("google", "Corrupted thought signature."),
    ("vllm", "messages.1.reasoning: Extra inputs are not permitted"),
], indirect=["provider"])
def test_calls_whose_reasoning_was_refused_are_taken_without_it(agent, provider, refusal):
    before = run_tool_loop(agent, provider)
    provider.reply(HttpError(400, refusal))
    assert agent.start("next").error().kind == pb.TurnError.THINKING
    assert agent.ask() == "OK"
    assert provider.last.body["messages"][1] != before


@on("vllm", "llama.cpp", "openrouter")
@pytest.mark.parametrize("before", [[], ["Hel"]], ids=["first", "later"])
def test_an_error_under_status_200_is_an_error(agent, provider, before):
    provider.reply(*before, StreamError("Out of memory", 503))
    error = agent.start("hi").error()
    assert (error.code, error.message) == (503, "Out of memory")


@on("vllm", "llama.cpp")
def test_an_overflow_moves_the_window(agent, provider):
    most = provider.dialect.window * 3 // 5
    agent.ask("word" * most)
    error = agent.start("more" * most).error()
    assert (error.kind, error.message) == (pb.TurnError.TOO_LONG, provider.refusals.pop().message)
    assert agent.ask() == "OK"


@on("vllm")
def test_a_limit_that_fills_the_context_is_the_operators_fault(controller, agent, provider):
    controller.credentials().set("max-tokens", str(provider.dialect.window))
    assert agent.start("hi").error().kind == pb.TurnError.CONFIG
    assert "maximum context length" in provider.refusals.pop().message


@on("vllm without a tool parser")
def test_a_server_that_was_started_without_tools_is_the_operators_fault(agent, provider):
    error = agent.start("hi", tools=[tool()]).error()
    assert (error.kind, error.message) == (pb.TurnError.CONFIG, provider.refusals.pop().message)


@on("ollama")
def test_a_stated_context_keeps_the_server_from_dropping_messages(controller, agent, provider):
    controller.reload({"models.0.context_tokens": provider.dialect.window})
    for _ in range(8):
        reply = provider.hold("OK")
        turn = agent.start("word " * 600, system="Be brief")
        request = reply.wait_request()
        assert request.system == "Be brief"
        usage = {"prompt_tokens": count_tokens(request.body["messages"])}
        reply.send(Raw(data_event({"choices": [{"finish_reason": "stop"}], "usage": usage})), End())
        assert turn.text() == "OK"


@on("ollama")
def test_an_image_that_is_refused_leaves_the_history(agent, provider):
    assert agent.start(user(image(images.GIF))).error().kind == pb.TurnError.INPUT
    assert provider.refusals.pop().message == "invalid image input"
    agent.ask(user(image(images.png())))
    assert provider.last.dialogue == [("user", REMOVED_NOTE), ("image", "image/png", images.png())]


@on("google")
def test_a_gif_becomes_a_note(agent, provider):
    agent.ask(user(image(images.GIF)))
    assert "no GIF" in provider.last.dialogue[0][1]
