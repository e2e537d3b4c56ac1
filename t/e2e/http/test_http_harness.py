"""The harness's client and the fakes understand each other, with no Tightbeam between them."""

import contextlib

import pytest

from fakes import embeddings
from fakes.responses import Responses
from fakes.script import Cut, End, Head, Raw, StreamError, Thinking, ToolCall
from harness.http_api import every_protocol, protocols, whole_and_streamed
from harness.http_client import HttpClient


@pytest.fixture
def fake(sandbox, protocol):
    return sandbox.provider(protocol.provider)


@pytest.fixture
def model(fake, protocol):
    return Responses.model if protocol.name == "responses" else fake.dialect.model


@pytest.fixture
def client(fake, protocol):
    with contextlib.closing(HttpClient(f"127.0.0.1:{fake.port}", protocol, fake.api_key)) as client:
        yield client


@every_protocol
@whole_and_streamed
def test_a_tool_loop_is_taken_and_recorded(client, fake, protocol, model, stream):
    def post(*history):
        body = protocol.request(*history, system="Be brief", tools=[protocol.tool()])
        return client.post(body, stream=stream, model=model)

    fake.reply(Thinking("hm"), "Loo", "king é", ToolCall("bash", {"command": "ls"}))
    answer = post("List it").answer()
    (call,) = answer.calls
    assert (answer.text, call.name, call.input) == ("Looking é", "bash", {"command": "ls"})

    result = protocol.result(call, "a.txt")
    for echo in (answer.messages, [protocol.call(call)]):
        exchange = post("List it", *echo, result, protocol.assistant("Done"), "Thanks")
        assert exchange.answer().text == "OK" and exchange.is_stream == stream
        assert ("result", call.id, "a.txt") in fake.last.dialogue
        assert (fake.last.raw, fake.last.sent) == (exchange.sent, exchange.received)
        assert fake.last.system == "Be brief"


@every_protocol
def test_a_stream_is_read_event_by_event_and_a_hang_up_is_seen(client, fake, protocol, model):
    reply = fake.hold()
    exchange = client.stream(protocol.request(), model=model)
    reply.wait_request()
    assert not exchange.has_head()
    reply.send(Head({"x-request-id": "7"}))
    assert exchange.headers["x-request-id"] == "7"
    reply.send("Hel")
    exchange.read_until("Hel")
    assert (exchange.so_far().text, exchange.so_far().ended) == ("Hel", False)
    exchange.close()
    reply.wait_hang_up()


@every_protocol
@whole_and_streamed
def test_errors_cuts_and_raw_bytes_arrive(client, fake, protocol, model, stream):
    def post(*steps):
        fake.reply(*steps)
        return client.post(protocol.request(), stream=stream, model=model)

    assert post("Hel", StreamError("busy")).error()["message"] == "busy"
    assert post(Raw(b"{"), Cut()).was_cut
    assert post(Raw(b"{"), Raw(b"}"), End()).received == b"{}"


@every_protocol
def test_only_a_lenient_fake_takes_unknown_fields(client, fake, protocol, model):
    body = protocol.request(novel=1)
    assert client.post(body, model=model).status == 400 and fake.refusals.pop()
    fake.strict = False
    assert client.post(body, model=model).answer().text == "OK"


@protocols("messages", "gemini")
def test_tokens_are_counted(client, protocol, model):
    body = protocol.request("word " * 100)
    body.pop("max_tokens", None)
    path = {"messages": "/v1/messages/count_tokens"}.get(protocol.name)
    path = path or f"/v1beta/models/{model}:countTokens"
    (count,) = client.post(body, path=path, model=model).json().values()
    assert count > 100


@protocols("chat")
def test_each_input_gets_an_embedding(client):
    body = {"model": embeddings.MODELS[0], "input": ["a", "b"]}
    data = client.post(body, path="/v1/embeddings").json()["data"]
    assert [each["embedding"] for each in data] == [embeddings.vector("a"), embeddings.vector("b")]
