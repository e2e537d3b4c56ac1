"""How a turn's options and PDFs reach each provider, and what comes back of reasoning and usage."""

import pytest

from fakes import images
from fakes.dialect import Options
from fakes.pdfs import PDF
from fakes.script import Thinking, ToolCall, Usage
from harness import every_vendor
from harness.contract import document, image, options, pb, result, tool, user

LS = {"command": "ls"}
SCHEMA = {"type": "object", "properties": {"city": {"type": "string"}}, "required": ["city"],
          "additionalProperties": False}
LOOSE_SCHEMA = {"type": "object", "properties": {"age": {"type": "integer", "minimum": 0}}}


def on(*servers):
    return pytest.mark.parametrize("provider", servers, indirect=True)


def models(*rows):
    return pytest.mark.parametrize("provider, model", rows, indirect=["provider"])


# Of each vendor, a model that takes every option.
plain_models = models(
    ("anthropic", "claude-sonnet-4-6"), ("openai", "gpt-4o"), ("gemini", "gemini-3.8-flash")
)


def use(controller, model):
    controller.credentials().set("model", model)
    if model.startswith(("gpt-", "o3")):
        controller.credentials().set("max-tokens-field", "max_completion_tokens")


def reasoning_of(turn):
    turn.complete()
    return "".join(event.reasoning_delta.text for event in turn.events)


@plain_models
def test_options_are_sent_for_their_own_turn_only(controller, agent, provider, model):
    use(controller, model)
    asked = options(temperature=0, max_tokens=99, stop_sequences=["END"], schema=SCHEMA)
    assert agent.start("hi", options=asked).complete().notice == ""
    assert provider.last.options == Options(temperature=0, stop=("END",), schema=SCHEMA)
    assert provider.last.max_tokens == 99
    agent.ask("again", options=options(top_p=0.5))
    assert provider.last.options == Options(top_p=0.5)


@plain_models
def test_a_tool_choice_uses_the_name_that_the_model_knows(controller, agent, provider, model):
    use(controller, model)
    agent.ask("hi", tools=[tool(), tool("fs/read")], options=options(tool_name="fs/read"))
    alias = provider.last.tools[1][0]
    assert alias != "fs/read" and provider.last.options.tool_choice == f"tool:{alias}"
    for choice in "any", "none":
        agent.ask("hi", options=options(tool_choice=choice))
        assert provider.last.options.tool_choice == choice


@every_vendor
def test_options_about_tools_are_not_sent_without_tools(agent, provider):
    agent.ask("hi", options=options(tool_choice="none", single_tool_call=True))
    assert provider.last.options == Options()


@on("anthropic", "openai")
def test_the_provider_is_asked_for_one_call(agent, provider):
    agent.ask("hi", tools=[tool()], options=options(single_tool_call=True))
    assert provider.last.options.one_call


@on("gemini")
def test_geminis_further_calls_are_left_out_and_the_loop_goes_on(agent, provider):
    provider.reply(ToolCall("bash", LS), ToolCall("bash", {"command": "pwd"}))
    turn = agent.start("hi", tools=[tool()], options=options(single_tool_call=True))
    (call,) = turn.complete().tool_calls
    assert "pwd" not in str(turn.events) and "after its first" in turn.complete().notice
    assert agent.ask(result(call.id, "README")) == "OK"


EVERY_MODEL = [
    *[("anthropic", f"claude-{name}")
      for name in ("sonnet-4-5", "sonnet-4-6", "haiku-5-5", "opus-5-5")],
    *[("openai", name) for name in ("gpt-4o", "gpt-4.1", "gpt-5.4-nano", "gpt-5.6", "o3")],
    ("gemini", "gemini-2.5-flash"), ("gemini", "gemini-3.8-flash"),
    ("ollama", "qwen3:8b"), ("openrouter", "anthropic/claude-sonnet-4.6"),
]


@models(*EVERY_MODEL)
def test_no_hint_fails_a_turn(controller, agent, provider, model):
    """The effort changes within one tool loop, and the limit is in turn tiny and huge."""
    use(controller, model)
    message = user("go")
    for effort in "max", "none", "minimal", "unspecified", "low", "xhigh", "medium", "high":
        for max_tokens in 1_000_000, 100:
            provider.reply(ToolCall("bash", LS))
            asked = options(temperature=1.7, top_p=0.5, reasoning_effort=effort,
                            max_tokens=max_tokens, show_reasoning=True,
                            stop_sequences=["\n", *"abcde"])
            (call,) = agent.start(message, tools=[tool()], options=asked).complete().tool_calls
            message = result(call.id, "done")


@pytest.mark.parametrize("provider, model, asked, sent, notice", [
    ("anthropic", "claude-opus-5-5", {"temperature": 0.2}, {}, "temperature was left out"),
    ("anthropic", "claude-sonnet-4-6", {"temperature": 2}, {"temperature": 1}, "lowered to 1"),
    ("anthropic", "claude-opus-5-5", {"reasoning_effort": "none"}, {"effort": "low"}, "nearest"),
    ("anthropic", "claude-opus-5-5", {"reasoning_effort": "max"}, {"effort": "max"}, ""),
    ("anthropic", "claude-sonnet-4-5", {"reasoning_effort": "high", "max_tokens": 4000},
     {"budget": 3000}, ""),
    ("anthropic", "claude-sonnet-4-5", {"reasoning_effort": "high", "max_tokens": 1000}, {},
     "leaves no room"),
    ("openai", "gpt-4o", {"reasoning_effort": "high"}, {}, "effort was left out"),
    ("openai", "gpt-4o", {"max_tokens": 64_000}, {}, "lowered to 16384"),
    ("openai", "o3", {"reasoning_effort": "max"}, {"effort": "high"}, "nearest to max"),
    ("gemini", "gemini-3.8-flash", {"reasoning_effort": "minimal"}, {"effort": "low"}, "nearest"),
    ("gemini", "gemini-2.5-flash", {"reasoning_effort": "none"}, {"budget": 0}, ""),
], indirect=["provider"])
def test_the_agent_is_told_of_each_change(controller, agent, provider, model, asked, sent, notice):
    use(controller, model)
    told = agent.start("hi", options=options(**asked)).complete().notice
    assert provider.last.options == Options(**sent)
    assert notice in told and bool(told) == bool(notice)


@every_vendor
def test_an_option_lowers_the_operators_limit_and_never_raises_it(controller, agent, provider):
    controller.credentials().set("max-tokens", "500")
    for asked, sent in (0, 500), (100, 100), (900, 500):
        notice = agent.start("hi", options=options(max_tokens=asked)).complete().notice
        assert (provider.last.max_tokens, "lowered to 500" in notice) == (sent, asked == 900)


@pytest.mark.parametrize("provider, extra, sent", [
    ("anthropic", {"output_config": {"effort": "low"}}, Options(effort="low", summaries=True)),
    ("openai", {"temperature": 1.5, "top_p": 0.1}, Options(temperature=1.5, top_p=0.1)),
    ("gemini", {"generationConfig": {"topP": 0.1, "thinkingConfig": {"thinkingBudget": 9}}},
     Options(top_p=0.1, budget=9, summaries=True)),
], indirect=["provider"])
def test_the_operators_extra_wins(controller, agent, provider, extra, sent):
    controller.reload({"models.0.extra": extra})
    asked = options(top_p=0.9, reasoning_effort="high", show_reasoning=True)
    assert "extra settings" in agent.start("hi", options=asked).complete().notice
    assert provider.last.options == sent


@on("anthropic")
def test_a_small_limit_turns_the_operators_thinking_budget_off(controller, agent, provider):
    use(controller, "claude-sonnet-4-5")
    controller.reload({"models.0.extra": {"thinking": {"type": "enabled", "budget_tokens": 2048}}})
    provider.reply(Thinking("plan"), ToolCall("bash", LS))
    (call,) = agent.start("go", tools=[tool()]).complete().tool_calls
    complete = agent.start(result(call.id, "ok"), options=options(max_tokens=200)).complete()
    assert "budget" in complete.notice and "thinking" not in provider.last.body


@on("anthropic")
def test_options_keep_the_prefix_its_thinking_and_the_cache_marks(agent, provider):
    provider.reply(Thinking("plan"), ToolCall("bash", LS))
    (call,) = agent.start("go", system="Be brief", tools=[tool()]).complete().tool_calls
    first = provider.last.body
    agent.ask(result(call.id, "ok"), options=options(
        reasoning_effort="low", schema=SCHEMA, max_tokens=77, tool_choice="none"))
    body = provider.last.body
    assert ("thinking", "plan") in provider.last.dialogue
    assert [body["tools"], body["system"], body["messages"][:1]] == [
        first["tools"], first["system"], first["messages"]]
    assert provider.last.raw.count(b'"cache_control"') == 4


@models(("anthropic", "claude-sonnet-5-5"), ("openai", "o3"), ("gemini", "gemini-3.8-flash"))
def test_stop_sequences_that_cannot_be_sent_still_end_the_answer(
    controller, agent, provider, model
):
    use(controller, model)
    provider.reply("One\n", "two\n", "\nthree", ToolCall("bash", LS), usage=Usage(20, 9))
    turn = agent.start("hi", tools=[tool()], options=options(stop_sequences=["\n\n", *"12345"]))
    complete = turn.complete()
    assert turn.text() == turn.streamed == "One\ntwo" and "bash" not in str(turn.events)
    assert (complete.stop_reason, complete.usage.output_tokens) == (pb.END_TURN, 9)
    assert agent.ask("go on") == "OK"


@on("anthropic", "openai")
def test_a_schema_that_is_enforced_only_in_part_is_sent_with_a_notice(agent, provider):
    assert "enforce" in agent.start("hi", options=options(schema=LOOSE_SCHEMA)).complete().notice
    assert "minimum" in str(provider.last.options.schema["properties"]["age"])


@on("openai", "gemini")
def test_any_json_object(agent, provider):
    agent.ask("Answer in JSON", options=options(json_object=True))
    assert provider.last.options == Options(any_object=True)


@pytest.mark.parametrize("provider, message, asked, words", [
    ("anthropic", "hi", {"tool_choice": "any"}, "cannot be forced"),
    ("anthropic", "hi", {"json_object": True}, "needs a schema"),
    ("anthropic", "hi", {"schema": {"type": "object"}}, "properties of each object"),
    ("deepseek", user("Read it", document(PDF)), {}, "takes no PDF"),
], indirect=["provider"], ids=["forced", "object", "open schema", "pdf"])
def test_what_would_make_a_wrong_answer_is_refused_and_the_conversation_goes_on(
    agent, provider, message, asked, words
):
    error = agent.start(message, tools=[tool()], options=options(**asked)).error()
    assert error.code == 400 and words in error.message and not provider.requests
    assert agent.ask("Never mind") == "OK"


@models(("anthropic", "claude-sonnet-5-5"), ("openai", "gpt-4o"), ("gemini", "gemini-3.8-flash"),
        ("gemini", "gemini-2.5-flash"))
def test_pdfs_and_images_of_users_and_tools_reach_the_model(controller, agent, provider, model):
    use(controller, model)
    other, png = PDF + b"\n", images.png()
    provider.reply(ToolCall("bash", LS))
    (call,) = agent.start(user("Read", document(PDF, "")), tools=[tool()]).complete().tool_calls
    agent.ask(result(call.id, "Found:", document(other), image(png)))
    assert [item for item in provider.last.dialogue if item[0] in ("pdf", "image")] == [
        ("pdf", PDF), ("pdf", other), ("image", "image/png", png)]
    if provider.name == "gemini":
        response = provider.last.body["contents"][2]["parts"][0]["functionResponse"]
        assert len(response.get("parts", [])) == (2 if model == "gemini-3.8-flash" else 0)


@on("anthropic", "gemini", "ollama", "llama.cpp", "openrouter")
def test_reasoning_is_streamed_once_and_only_when_asked_for(agent, provider):
    for shows, expected in (True, "a plan"), (False, ""):
        provider.reply(Thinking("a plan"), "Hello")
        turn = agent.start("hi", options=options(show_reasoning=shows))
        assert (reasoning_of(turn), turn.streamed, turn.text()) == (expected, "Hello", "Hello")
        assert provider.last.options.summaries == (shows and provider.name != "openai")


@on("vllm")
def test_reasoning_in_tags_is_streamed_in_whole_characters(agent, provider):
    thought = "я думаю, 思考中"
    provider.reply(*f"<think>{thought}</think>Hello")
    turn = agent.start("hi", options=options(show_reasoning=True))
    assert (reasoning_of(turn), turn.text()) == (thought, "Hello")


@on("anthropic", "openai", "gemini", "google")
def test_cache_writes_and_reasoning_are_counted_as_parts(agent, provider):
    written = 0 if provider.name == "gemini" else 300  # Gemini has no such count.
    provider.reply("Hello", usage=Usage(1000, 70, 600, cache_write=written, reasoning=50))
    assert agent.start("hi").complete().usage == pb.Usage(
        input_tokens=1000, output_tokens=70, cached_input_tokens=600,
        cache_write_input_tokens=written, reasoning_tokens=50)
