"""Real agents and SDKs finish a tool loop on models that speak another protocol."""

import os

import pytest

from harness import tiny_llm
from harness.http_protocols import PROTOCOLS
from harness.outside_agents import (
    ALL_CLIENTS, ANY_MODEL, FILES, FIRST_ANSWER, FOLLOW_UP, LAST_ANSWER, PROMPT,
)
from harness.repeated_parts import check_cached_prefix, signatures
from harness.translated_pairs import PAIRS, translating

EVERY_PAIR = bool(os.environ.get("TB_TEST_EVERY_PAIR"))
CLIENTS = [client for client in ALL_CLIENTS.values() if client.protocol != "gemini"]
# llama.cpp has no Gemini endpoint.
ON_TINY_LLM = [(f"python-{agent}", upstream) for agent, upstream in PAIRS if upstream != "gemini"]


def sessions():
    """test_real_clients.py has each client on the provider of its own protocol."""
    for number, client in enumerate(CLIENTS):
        upstreams = [upstream for agent, upstream in PAIRS if agent == client.protocol]
        if not EVERY_PAIR and client.name not in ("claude-code", "codex"):
            upstreams = [upstreams[number % len(upstreams)]]
        for upstream in upstreams:
            for stream in (True, False) if EVERY_PAIR and client.is_library else (True,):
                name = f"{client.name}-on-{upstream}-{'streamed' if stream else 'whole'}"
                yield pytest.param(client, upstream, stream, id=name)


def check_session(agents, sandbox, client, upstream, **options):
    api = translating(sandbox, PROTOCOLS[client.protocol], upstream, ANY_MODEL).start()
    api.provider.improvise = agents.read_two_files

    done = agents.run(client.name, api.address, api.token, PROMPT, FOLLOW_UP, **options)

    assert FIRST_ANSWER in done.stderr and done.stdout.rstrip().endswith(LAST_ANSWER)
    requests = [request for request in api.provider.requests if request.tools]
    assert len(requests) == 4, "two rounds with a call, an answer, and the follow-up"
    given = set().union(*(signatures(request.sent) for request in requests[:-1]))
    assert signatures(requests[-1].raw) == given and bool(given) == (upstream != "chat")
    if upstream == "messages":
        check_cached_prefix(requests)
    (conversation,) = api.conversations()
    api.verify(conversation)
    transcript = api.logs(conversation)
    assert "no model gave" not in transcript, transcript
    for text in (PROMPT, *FILES.values(), FIRST_ANSWER, FOLLOW_UP, LAST_ANSWER):
        assert text in transcript


@pytest.mark.parametrize("client, upstream, stream", sessions())
def test_a_client_finishes_a_tool_loop_and_a_follow_up(agents, sandbox, client, upstream, stream):
    check_session(agents, sandbox, client, upstream, stream=stream)


@pytest.mark.parametrize("upstream", ["messages", "chat", "gemini"][:None if EVERY_PAIR else 1])
def test_codex_does_so_with_the_tools_of_its_newest_models(agents, sandbox, upstream):
    check_session(agents, sandbox, ALL_CLIENTS["codex"], upstream, model="gpt-6.3-astra")


@pytest.mark.parametrize("name, upstream", ON_TINY_LLM if EVERY_PAIR else ON_TINY_LLM[:1])
def test_a_client_finishes_a_tool_loop_on_a_real_server(agents, sandbox, name, upstream):
    (agents.dir / "tiny").write_text("The model asks for this file.\n")
    api = translating(sandbox, PROTOCOLS[ALL_CLIENTS[name].protocol], upstream, ANY_MODEL)
    with tiny_llm.serving(16384) as address:
        tiny_llm.point_at(api.controller.credentials(), address, api.provider.name)
        done = agents.run(name, api.start().address, api.token, PROMPT, model="tiny")

    assert tiny_llm.GREETING in done.stdout
    (conversation,) = api.conversations()
    assert "The model asks for this file." in api.logs(conversation)
    assert "translated from" in str(api.history(conversation).records()[-1]["changes"])
