"""A turn's options, its streamed reasoning and its usage, over gRPC."""


import grpc
import pytest

from fakes.pdfs import PDF
from fakes.script import HttpError, Thinking, ToolCall, Usage
from harness import ROOT
from harness.agent import Turn
from harness.contract import SERVICE, options, pb, tool, user
from harness.fallbacks import two_models
from harness.figures import metrics, model_status

SCHEMA = {"type": "object", "properties": {"n": {"type": "integer"}}}
JOB_WITH_OPTIONS = 2
REFUSED = HttpError(400, "Nope.")


def test_every_option_reaches_the_job_and_the_log_for_one_turn_only(sandbox):
    controller = sandbox.external_controller().start()
    agent, job = controller.agent(), controller.stand_in_job(abilities=JOB_WITH_OPTIONS)
    asked = {
        "temperature": 0, "top_p": 0.7, "max_tokens": 50, "stop_sequences": ["\n\n", "é"],
        "tool_choice": "tool", "tool_name": "bash", "single_tool_call": True, "schema": SCHEMA,
        "reasoning_effort": "xhigh", "show_reasoning": True,
    }
    turn = agent.start("one", tools=[tool()], options=options(**asked))
    expected = options(**asked)
    expected.schema_json = expected.schema_json.replace(" ", "")
    assert job.answer("Hello").options == expected
    turn.complete()
    turn = agent.start("two")
    assert not job.answer("Again").HasField("options")
    turn.complete()
    assert [each.get("options") for each in controller.history().events("turn")] == [asked, None]
    shown = controller.command("logs", "--conversation", "default").stdout
    assert ', options {"temperature":0,"top_p":0.7,' in shown


def test_bad_options_are_refused_by_name(controller, agent):
    for fields, cause in [
        ({"temperature": 2.1}, "temperature must be from 0 to 2"),
        ({"temperature": float("nan")}, "temperature must be from 0 to 2"),
        ({"top_p": -0.1}, "top_p must be from 0 to 1"),
        ({"max_tokens": 2**32 - 1}, "max_tokens must be a whole number"),
        ({"stop_sequences": ["a"] * 17}, "stop_sequences has 17 items, but the limit is 16"),
        ({"stop_sequences": ["a", ""]}, "stop_sequences[1] must be"),
        ({"tool_choice": 9}, "tool_choice must be auto"),
        ({"tool_choice": "CHOICE_TOOL"}, "tool_name must be set"),
        ({"tool_choice": "CHOICE_NONE", "tool_name": "a"}, "tool_name does not go with"),
        ({"tool_choice": "CHOICE_ANY"}, "tool_choice asks for a call, but the turn has no tools"),
        ({"tool_name": "a"}, "tool_name is not among the turn's tools"),
        ({"schema_json": "{"}, "schema is "),
        ({"schema_json": "null"}, "schema is empty"),
        ({"schema_json": " " * 2**20 + "{}"}, "schema has 1048578 bytes"),
        ({"schema_json": '{"type":"object"}', "json_object": True}, "schema does not go with"),
        ({"reasoning_effort": -1}, "reasoning_effort must be none, minimal"),
    ]:
        status = agent.start("hi", options=pb.TurnOptions(**fields)).status()
        assert status.code() == grpc.StatusCode.INVALID_ARGUMENT
        assert f"options.{cause}" in status.details()
    assert agent.ask("hi") == "OK"
    assert len(controller.history().events("turn")) == 1


def test_a_remembered_tool_can_be_forced_until_it_is_withdrawn(controller, agent, provider):
    controller.credentials().set("model", "claude-haiku-5-5")  # It can be forced.
    agent.ask("one", tools=[tool()])
    provider.reply(ToolCall("bash", {"command": "ls"}))
    agent.ask("two", options=options(tool_name="bash"))
    assert provider.last.options.tool_choice == "tool:bash"
    assert controller.command("reset").returncode == 0
    agent.ask("three", withdraw_tools=True)
    agent = controller.restart()
    agent.ask("four")
    assert [len(each.tools) for each in provider.requests] == [1, 1, 0, 0]
    assert "tool_name" in agent.start("five", options=options(tool_name="bash")).status().details()


def test_the_originals_later_fields_are_refused_by_name(agent):
    call = agent.channel.unary_stream(f"/{SERVICE}/Turn", None, pb.TurnEvent.FromString)
    request = pb.TurnRequest(messages=[user("hi")]).SerializeToString()
    for field, name in (b"\x38\x01", "role"), (b"\x4a\x02t1", "correlation_id"):
        status = Turn(call(request + field, timeout=agent.deadline)).status()
        assert status.details().startswith(f"{name} is not supported")
    assert Turn(call(request + b"\x38\x00\x4a\x00", timeout=agent.deadline)).text() == "OK"


def test_reasoning_streams_only_if_it_is_asked_for(controller, agent, provider):
    for is_asked, expected in (True, "Let me see."), (False, ""):
        provider.reply(Thinking("Let me see."), "Yes")
        turn = agent.start("hi", options=options(show_reasoning=is_asked))
        assert turn.text() == turn.streamed == "Yes"
        assert "".join(each.reasoning_delta.text for each in turn.events) == expected
    assert controller.history().texts() == ["hi", "Yes"] * 2


def test_usage_is_counted_apart_everywhere(sandbox):
    listener = {"metrics.listen": sandbox.free_address()}
    controller = sandbox.external_controller(changes=listener).start()
    turn, job = controller.agent().start("hi"), controller.stand_in_job()
    usage = {
        "input_tokens": 90, "output_tokens": 20, "cached_input_tokens": 50,
        "cache_write_input_tokens": 30, "reasoning_tokens": 15,
    }
    result = job.claim(job.get_turn().turn_id)
    result.send(reasoning_delta={"text": "Nobody asked."})
    result.send(complete={"stop_reason": pb.END_TURN, "usage": usage})
    assert turn.complete().usage == pb.Usage(**usage) and len(turn.events) == 1
    assert controller.history().records()[-1]["usage"] == usage
    counted = metrics(controller)
    assert {name: counted[f"{name}_total{{model=main}}"] for name in usage} == usage
    tokens = model_status(controller)["token_details"]
    assert (tokens["cache_write_input"], tokens["reasoning"]) == (30, 15)
    shown = controller.command("logs", "--conversation", "default").stdout
    assert "50 of them cached, 30 written to the cache, 20 out, 15 of them reasoning" in shown


@pytest.mark.parametrize("max_tokens, moves", [(100, False), (2500, True)])
def test_the_window_leaves_room_for_the_turns_max_tokens(sandbox, provider, max_tokens, moves):
    controller = sandbox.controller(provider, {"models.0.context_tokens": 10_000}).start()
    agent = controller.agent()
    provider.reply("OK", usage=Usage(input=6000))
    agent.ask("x" * 18_000)
    agent.ask("y" * 6000, options=options(max_tokens=max_tokens))
    assert bool(controller.history().events("window")) == moves
    assert provider.last.max_tokens == max_tokens


@pytest.mark.parametrize("used, moves", [(150_000, False), (170_000, True)])
def test_the_window_leaves_room_for_a_model_that_reasons(sandbox, provider, used, moves):
    controller = sandbox.controller(provider, {"models.0.context_tokens": 200_000}).start()
    agent = controller.agent()
    provider.reply("OK", usage=Usage(input=used))
    agent.ask("x" * 3 * used)
    agent.ask("y")
    assert bool(controller.history().events("window")) == moves
    assert provider.last.max_tokens == 32_000


@pytest.mark.parametrize("error", [REFUSED, HttpError(400, "prompt is too long")])
def test_refused_options_cost_the_conversation_nothing(controller, agent, provider, error):
    agent.ask("first")
    for count in range(1, 5):
        for _ in range(count):
            provider.reply(error)
            refusal = agent.start("odd", options=options(max_tokens=60_000)).error()
            assert refusal.kind != pb.TurnError.INPUT
        if count == 3:
            agent = controller.restart()
        assert agent.start("plain").complete().notice == ""
        said = [each[1] for each in provider.last.dialogue if each[0] == "user"]
        assert said == ["first"] + ["odd", "plain"] * count


@pytest.mark.parametrize("step", [0, 0.1])
def test_an_agent_that_always_sets_options_still_recovers(agent, provider, step):
    agent.ask("poison")
    for attempt in range(7):
        provider.reply(REFUSED, when=lambda request: ("user", "poison") in request.dialogue)
        turn = agent.start("next", options=options(temperature=attempt * step))
        if turn.ending().HasField("complete"):
            break
    assert "as a trial" in turn.complete().notice


def test_a_fallback_gets_the_options(sandbox, provider):
    controller = sandbox.controller(provider, two_models())
    controller.credentials("spare").point_at(provider)
    provider.reply(HttpError(529, "Overloaded"))
    assert controller.start().agent().ask("hi", options=options(stop_sequences=["END"])) == "OK"
    assert [each.options.stop for each in provider.requests] == [("END",)] * 2


def test_a_stored_log_with_options_and_a_pdf_goes_on(sandbox, provider):
    controller = sandbox.controller(provider)
    controller.history().write((ROOT / "t/samples/v1/options.ndjson").read_bytes())
    controller.start().agent().ask("Next")
    assert ("pdf", PDF) in provider.last.dialogue and provider.last.options.temperature is None
    shown = controller.command("logs", "--conversation", "default").stdout
    for part in f"PDF of {len(PDF)} bytes, report.pdf", '"top_p":0.7', "15 of them reasoning":
        assert part in shown
