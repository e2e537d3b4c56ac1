"""Real agents and SDKs work through Tightbeam, knowing only an address and a token.

A recorder stands on each side, so what a client sent can be compared with what the provider got,
and with what the log has.
"""

import contextlib
import json

import pytest

from harness import tiny_llm
from harness.http_api import HttpApi
from harness.http_protocols import PROTOCOLS
from harness.key_search import traces
from harness.outside_agents import (
    ALL_CLIENTS, ANY_MODEL, FILES, FIRST_ANSWER, FOLLOW_UP, LAST_ANSWER, PROMPT,
)
from harness.recorder import Recorder

# The others have the mark `all_agents`.
QUICK = {
    "claude-code-streamed", "codex-streamed", "gemini-cli-streamed", "openai-chat-streamed",
    "ai-responses-streamed", "anthropic-threads-whole", "python-chat-whole",
}
QUICK_ON_TINY_LLM = {"python-messages-streamed"}
PROTOCOL_HEADERS = ("anthropic-version", "anthropic-beta", "x-openai-internal-codex-responses-lite")
FOREIGN_MARK = "no model gave"
# llama.cpp has no Gemini endpoint, and its Responses events lack what these clients need.
NOT_ON_TINY_LLM = {
    "gemini-cli-streamed", "opencode-responses-streamed", "openai-responses-streamed",
    "ai-responses-streamed", "ai-responses-whole",
}


def sessions(quick, left_out=()):
    for client in ALL_CLIENTS.values():
        for stream in (True, False) if client.is_library else (True,):
            name = f"{client.name}-{'streamed' if stream else 'whole'}"
            marks = [] if name in quick else [pytest.mark.all_agents]
            if name not in left_out:
                yield pytest.param(client, stream, id=name, marks=marks)


def as_text(value):
    return json.dumps(value, sort_keys=True)


def run_recorded(agents, api, client, *prompts, **options):
    """Returns the client's outputs, and the requests of its that Tightbeam did not refuse."""
    with contextlib.closing(Recorder(api.address)) as front:
        done = agents.run(client.name, front.address, api.token, *prompts, **options)
    refused = [each for each in front.exchanges if each.status != 200]
    if client.name == "anthropic-threads":
        assert refused, "the SDK no longer tries a thread"
        refused = [each for each in refused if "thread" not in json.loads(each.body)]
    assert [(each.status, each.path) for each in refused] == []
    return done, [each for each in front.exchanges if each.status == 200]


def output_items(provider):
    """Each item that the fake gave in Responses, by its id."""
    items = {}
    for request in provider.requests:
        response = json.loads(request.sent.rpartition(b"\ndata: ")[2])
        items |= {item["id"]: item for item in response.get("response", response)["output"]}
    return items


def with_our_changes(body, protocol, model, provider):
    """The body with every change that the manual lists, and that applies to these sessions."""
    body = body | ({"model": model} if model and "model" in body else {})
    if protocol == "chat" and body.get("stream"):
        body["stream_options"] = body.get("stream_options", {}) | {"include_usage": True}
    if protocol == "responses":
        known = output_items(provider)
        body["store"] = False
        body["input"] = [
            known[item["id"]] if item.get("type") == "item_reference" else item
            for item in body["input"]
        ]
        if "tools" in body:
            body["tools"] = [tool for tool in body["tools"] if tool["type"] != "web_search"]
    return body


def check_what_the_provider_got(api, sent, model):
    assert len(api.provider.requests) == len(sent)
    got = {as_text(json.loads(request.raw)): request for request in api.provider.requests}
    for passed in sent:
        body = json.loads(passed.body)
        expected = with_our_changes(body, api.protocol.name, model, api.provider)
        assert expected in [json.loads(text) for text in got]
        request = got[as_text(expected)]
        assert request.raw == passed.body or expected != body
        assert request.path == passed.path
        for name in PROTOCOL_HEADERS:
            assert request.headers.get(name) == passed.headers.get(name)
        assert api.token not in f"{request.headers} {request.raw}"


def check_the_log(api, sent, main_text):
    """Returns what `logs` shows of the one conversation whose requests have `main_text`."""
    main = set()
    for passed in sent:
        conversation = passed.response_headers["x-tightbeam-conversation"]
        turn = int(passed.response_headers["x-tightbeam-turn"])
        assert api.logged_request(conversation, turn) == json.loads(passed.body)
        if main_text.encode() in passed.body:
            main.add(conversation)
    assert len(main) == 1 and api.conversations() == list(main)
    (conversation,) = main
    api.verify(conversation)
    transcript = api.logs(conversation)
    assert FOREIGN_MARK not in transcript, transcript
    places = traces(api.controller.log.text, api.controller.dir, api.token)
    assert places == [str(api.controller.dir / "token")]
    return transcript


def check_session(agents, sandbox, client, stream, asked_model, configured_model):
    """With no `configured_model`, the provider is sent the name that the client asks for."""
    settings = ANY_MODEL | {"models.0.pass_model": True}
    api = HttpApi(sandbox, PROTOCOLS[client.protocol], settings)
    api.controller.credentials().set("model", configured_model)
    api.start().provider.improvise = agents.read_two_files

    done, sent = run_recorded(
        agents, api, client, PROMPT, FOLLOW_UP, model=asked_model, stream=stream
    )

    assert FIRST_ANSWER in done.stderr and done.stdout.rstrip().endswith(LAST_ANSWER)
    requests = [request for request in api.provider.requests if request.tools]
    assert len(requests) == 4, "two rounds with a call, an answer, and the follow-up"
    assert all(request.sent.startswith(b"{") != stream for request in requests)
    if client.protocol in ("messages", "responses"):
        assert [block[0] for block in requests[-1].dialogue].count("thinking") == 3
    check_what_the_provider_got(api, sent, configured_model)
    transcript = check_the_log(api, sent, PROMPT)
    for text in (PROMPT, *FILES.values(), FIRST_ANSWER, FOLLOW_UP, LAST_ANSWER):
        assert text in transcript


@pytest.mark.parametrize("client, stream", sessions(QUICK))
def test_a_client_finishes_a_tool_loop_and_a_follow_up(agents, sandbox, client, stream):
    models = (client.model, None) if stream else ("main", client.model)
    check_session(agents, sandbox, client, stream, *models)


def test_an_answer_that_no_model_gave_has_the_mark_that_these_sessions_lack(api, protocol):
    api.ask("Hi", protocol.assistant("Invented"), "Go on", conversation="c")
    assert FOREIGN_MARK in api.logs("c")


@pytest.mark.all_agents
def test_codex_does_so_with_the_tools_of_its_newest_models(agents, sandbox):
    check_session(agents, sandbox, ALL_CLIENTS["codex"], True, "gpt-6.3-astra", None)


@pytest.mark.parametrize("client, stream", sessions(QUICK_ON_TINY_LLM, NOT_ON_TINY_LLM))
def test_a_client_finishes_a_tool_loop_on_a_real_server(agents, sandbox, client, stream):
    (agents.dir / "tiny").write_text("The model asks for this file.\n")
    api = HttpApi(sandbox, PROTOCOLS[client.protocol], ANY_MODEL)
    # Claude Code ends its prompt in a way that the tiny model answers only if it knows the name.
    model = "claude-sonnet-4-6" if client.name == "claude-code" else "tiny"
    with tiny_llm.serving(16384 if client.is_library else 131072) as address:
        tiny_llm.point_at(api.controller.credentials(), address, api.protocol.provider)
        done, sent = run_recorded(
            agents, api.start(), client, PROMPT, model=model, stream=stream,
            env={"AGENTS_TOOLS": "Read"},
        )

    assert tiny_llm.GREETING in done.stdout
    results = (b'"tool_use_id"', b'"tool_call_id"', b'"function_call_output"')
    assert any(result in passed.body for passed in sent for result in results)
    assert tiny_llm.GREETING in check_the_log(api, sent, PROMPT)
