"""A turn's options in OpenAI's Responses API."""

import pytest

from fakes.dialect import named_event
from fakes.script import End, HttpError, Raw, Thinking, ToolCall
from harness.contract import options, tool

SCHEMA = {
    "type": "object", "properties": {"a": {"type": "string"}}, "required": ["a"],
    "additionalProperties": False,
}
FORMAT = {"type": "json_schema", "name": "answer", "schema": SCHEMA, "strict": True}
SHOW = options(show_reasoning=True)


@pytest.fixture
def provider(sandbox):
    return sandbox.provider("responses")


def shown(turn):
    turn.complete()
    return "".join(event.reasoning_delta.text for event in turn.events)


# The model, the options, members of the request (None if absent), and a part of the notice.
OPTIONS = [
    ("gpt-4o", {"temperature": 0, "top_p": 0.5}, {"temperature": 0, "top_p": 0.5}, ""),
    ("o3", {"temperature": 0.5}, {"temperature": None}, "temperature was left out"),
    ("o3", {"max_tokens": 100}, {"max_output_tokens": 100}, ""),
    ("o3", {"max_tokens": 1}, {"max_output_tokens": 16}, "raised to 16"),
    ("o3", {"tool_choice": "none"}, {"tool_choice": "none"}, ""),
    ("o3", {"tool_choice": "any"}, {"tool_choice": "required"}, ""),
    ("o3", {"tool_name": "bash"}, {"tool_choice": {"type": "function", "name": "bash"}}, ""),
    ("o3", {"single_tool_call": True}, {"parallel_tool_calls": False}, ""),
    ("o3", {"schema": SCHEMA}, {"text": {"format": FORMAT}}, ""),
    ("o3", {"json_object": True}, {"text": {"format": {"type": "json_object"}}}, ""),
    ("o3", {"reasoning_effort": "max"}, {"reasoning": {"effort": "high"}}, "nearest to max"),
    ("o3", {"show_reasoning": True}, {"reasoning": {"summary": "auto"}}, ""),
    ("gpt-5.6", {"reasoning_effort": "none", "show_reasoning": True},
     {"reasoning": {"effort": "none"}}, ""),
    ("gpt-4o", {"reasoning_effort": "low", "show_reasoning": True}, {"reasoning": None},
     "effort was left out"),
]


def test_each_option_is_sent_in_a_form_that_the_model_takes(controller, agent, provider):
    for model, given, members, notice in OPTIONS:
        controller.credentials().set("model", model)
        answer = agent.start("In JSON", tools=[tool()], options=options(**given)).complete()
        assert {name: provider.last.body.get(name) for name in members} == members, given
        assert notice in answer.notice and bool(notice) == bool(answer.notice), given


def test_a_forced_tool_has_the_name_that_the_model_knows(agent, provider):
    agent.ask("hi", tools=[tool("files.read")], options=options(tool_name="files.read"))
    assert provider.last.body["tool_choice"]["name"] == provider.last.tools[0][0] != "files.read"


def test_options_join_the_models_extra_settings(controller, agent, provider):
    extra = {"reasoning": {"effort": "low"}, "text": {"verbosity": "low"}, "include": []}
    controller.reload({"models.0.extra": extra})
    given = options(reasoning_effort="high", show_reasoning=True, schema=SCHEMA)
    assert "extra settings decide" in agent.start("hi", options=given).complete().notice
    assert {name: provider.last.body[name] for name in extra} == {
        "reasoning": {"effort": "low", "summary": "auto"},
        "text": {"verbosity": "low", "format": FORMAT},
        "include": [],
    }
    assert [provider.last.raw.count(f'"{name}":'.encode()) for name in extra] == [1, 1, 1]


def test_a_stop_sequence_ends_the_answer_though_the_protocol_has_none(agent, provider):
    provider.reply(Thinking("plan"), "one ST", "OP two", ToolCall("bash", {}))
    turn = agent.start("hi", tools=[tool()], options=options(stop_sequences=["STOP"]))
    assert turn.text() == turn.streamed == "one " and not turn.complete().tool_calls
    agent.ask("more")
    assert provider.last.dialogue == [("user", "hi"), ("assistant", "one "), ("user", "more")]


def test_summaries_are_shown_as_paragraphs_to_an_agent_that_asks(agent, provider):
    for given, expected in [(SHOW, "plan\n\nmore"), (options(), "")]:
        provider.reply(Thinking("plan"), Thinking(), Thinking("more"), "Hi")
        turn = agent.start("hi", options=given)
        assert (shown(turn), turn.text()) == (expected, "Hi")


def test_reasoning_is_shown_once_however_the_server_sends_it(agent, provider):
    item = {"type": "reasoning", "content": [{"type": "reasoning_text", "text": "plan"}]}
    deltas = [named_event("response.reasoning_text.delta", delta=text) for text in ("pl", "an")]
    done = named_event("response.output_item.done", item=item)
    ending = named_event("response.completed", response={"output": [item]})
    for events in ([*deltas, done, ending], [*deltas, ending], [done, ending], [ending]):
        provider.reply(*map(Raw, events), End())
        assert shown(agent.start("hi", options=SHOW)) == "plan"


def test_an_account_that_may_not_see_summaries_still_gets_answers(agent, provider):
    refusal = "Your organization must be verified to generate reasoning summaries."
    provider.reply(HttpError(400, refusal))
    agent.start("hi", options=SHOW).error()
    assert "summary of the reasoning was left out" in agent.start(options=SHOW).complete().notice
    assert "reasoning" not in provider.last.body
