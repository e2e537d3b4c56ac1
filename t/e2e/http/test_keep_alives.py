"""What we add to a stream, keep-alives and the final error, as real clients take it."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from fakes.script import Cut
from harness.http_api import HttpApi, every_protocol, protocols
from harness.http_protocols import PROTOCOLS
from harness.outside_agents import ANY_MODEL, CLIENTS, PROMPT, SECONDS

SOON = {"http.max_header_wait": 0.05, "http.ping_interval": 0.05}
CLIS = ["claude-code", "codex", "gemini-cli", "opencode-chat"]


def is_keep_alive(protocol, event):
    if protocol.name == "responses":
        return event.name == "response.in_progress" and event.data["response"]["id"] == ""
    return event.data == {"messages": {"type": "ping"}, "chat": None, "gemini": {}}[protocol.name]


def read_keep_alives(api, exchange):
    for _ in range(3):
        exchange.read_until(lambda event: is_keep_alive(api.protocol, event))


def wait_for_keep_alives(api):
    """Any stream that is silent now has had keep-alives once a later one has had them."""
    reply = api.provider.hold(when="witness")
    witness = api.stream(api.protocol.request("witness"))
    read_keep_alives(api, witness)
    reply.finish("Seen")
    witness.answer()


def start_client(api, agents, pool, name):
    """Gives the client's future, and the reply to its first request that has tools."""
    reply = api.provider.hold(when=lambda request: request.tools)
    running = pool.submit(agents.run, name, api.address, api.token, PROMPT)
    reply.wait_request(SECONDS)
    return running, reply


def start_api(sandbox, name, changes):
    api = HttpApi(sandbox, PROTOCOLS[CLIENTS[name].protocol], ANY_MODEL | changes)
    api.controller.credentials().set("model", CLIENTS[name].model)
    return api.start()


@every_protocol
def test_a_silent_stream_gets_keep_alives_first_and_in_the_middle(sandbox, protocol):
    api = HttpApi(sandbox, protocol, SOON).start()
    reply = api.provider.hold()
    exchange = api.stream(protocol.request())
    read_keep_alives(api, exchange)
    assert len(exchange.events) == 3
    reply.send("Hel")
    exchange.read_until("Hel")
    read_keep_alives(api, exchange)
    reply.finish("lo")
    assert exchange.answer().text == "Hello"
    own = [event.raw for event in exchange.events if not is_keep_alive(protocol, event)]
    assert protocol.name == "chat" or b"".join(own) == api.provider.last.sent


@protocols("responses")
def test_openais_sdk_gets_a_comment(sandbox, protocol):
    api = HttpApi(sandbox, protocol, SOON).start()
    reply = api.provider.hold()
    exchange = api.stream(protocol.request(), headers={"user-agent": "AsyncOpenAI/Python 2.0.0"})
    assert exchange.next_event().raw == b": keep-alive\n\n"
    reply.finish("Hello")
    assert exchange.answer().text == "Hello"


@pytest.mark.parametrize("name", [*CLIS, "opencode-responses", "openai-responses", "ai-responses"])
def test_a_client_waits_through_silence_before_and_in_an_answer(agents, sandbox, name):
    api = start_api(sandbox, name, SOON)
    with ThreadPoolExecutor() as pool:
        running, reply = start_client(api, agents, pool, name)
        wait_for_keep_alives(api)
        reply.send("Worth ")
        wait_for_keep_alives(api)
        reply.finish("the wait")
        assert running.result().stdout.strip() == "Worth the wait"
    assert sum(bool(request.tools) for request in api.provider.requests) == 1


@pytest.mark.parametrize("name", ["claude-code", "codex", "gemini-cli", "opencode-responses"])
def test_a_cli_tries_again_after_a_cut_stream(agents, sandbox, name):
    api = start_api(sandbox, name, {})
    api.provider.improvise = lambda request: ["The second try"]
    with ThreadPoolExecutor() as pool:
        running, reply = start_client(api, agents, pool, name)
        reply.finish("Half", Cut())
        assert "The second try" in running.result().stdout


@pytest.mark.parametrize("name", ["anthropic-messages", "openai-chat", "openai-responses"])
def test_a_library_raises_our_error_for_a_cut_stream(agents, sandbox, name):
    api = start_api(sandbox, name, {})
    with ThreadPoolExecutor() as pool:
        running, reply = start_client(api, agents, pool, name)
        reply.finish("Half", Cut())
        with pytest.raises(AssertionError, match=f"{name} failed: .*provider"):
            running.result()
