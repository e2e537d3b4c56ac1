"""The fake server's own behaviour on the wire, on which the end-to-end tests rely."""

import contextlib
import http.client
import json

import pytest

from . import DEADLINE
from .provider import DIALECTS, FakeProvider
from .script import Cut, HttpError


@pytest.fixture(params=DIALECTS)
def fake(request):
    with contextlib.closing(FakeProvider(request.param)) as provider:
        yield provider


@pytest.fixture
def client(fake):
    connection = http.client.HTTPConnection("127.0.0.1", fake.port, timeout=DEADLINE)
    with contextlib.closing(connection):
        yield connection


def post(client, fake, key=None):
    body = {
        "model": fake.dialect.model, "max_tokens": 5, "stream": True,
        "messages": [{"role": "user", "content": "hi"}],
    }
    if fake.name == "gemini":
        body = {"contents": [{"role": "user", "parts": [{"text": "hi"}]}]}
    elif fake.dialect.api == "responses":
        body = {"model": fake.dialect.model, "stream": True, "input": "hi"}
    client.request("POST", fake.dialect.path, json.dumps(body), {
        "authorization": f"Bearer {key or fake.api_key}",
        "x-goog-api-key": key or fake.api_key,
        "anthropic-version": "2023-06-01",
        "content-type": "application/json",
    })


def test_a_held_reply_goes_on_when_released_and_the_connection_is_kept(fake, client):
    reply = fake.hold("first")
    post(client, fake)
    response = client.getresponse()
    assert b"first" in response.read1()
    reply.finish("second")
    assert b"second" in response.read()

    fake.reply(HttpError(429, "slow down", {"retry-after": "3"}))
    post(client, fake)
    assert client.getresponse().headers["retry-after"] == "3"
    assert fake.connections == 1
    assert [request.dialogue for request in fake.requests] == [[("user", "hi")]] * 2


def test_a_refusal_is_answered_and_recorded(fake, client):
    post(client, fake, key="wrong")
    response = client.getresponse()
    assert response.status == (400 if fake.name == "gemini" else 401)
    assert json.load(response)["error"]["message"] == fake.refusals[0].message


def test_a_cut_breaks_the_response(fake, client):
    fake.reply("half", Cut())
    post(client, fake)
    with pytest.raises(http.client.IncompleteRead):
        client.getresponse().read()


def test_a_hang_up_is_noticed(fake, client):
    reply = fake.hold()
    post(client, fake)
    reply.wait_request()
    client.close()
    reply.wait_hang_up()
