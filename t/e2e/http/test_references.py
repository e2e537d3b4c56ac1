"""`previous_response_id` and `item_reference` are filled in from the log."""

import json

import pytest

from fakes.script import End, Raw, Thinking, ToolCall
from harness.http_api import protocols, whole_and_streamed

pytestmark = protocols("responses")


def response_of(exchange):
    assert exchange.status == 200, exchange.received
    return exchange.events[-1].data["response"] if exchange.is_stream else exchange.json()


def sent_input(api):
    body = json.loads(api.provider.last.raw)
    assert "previous_response_id" not in body
    return body["input"]


@whole_and_streamed
def test_a_chain_of_responses_becomes_a_whole_history(api, protocol, stream):
    api.provider.reply(Thinking("hm"), ToolCall("bash", {"command": "ls"}))
    common = {"tools": [protocol.tool()]}
    first = api.post(protocol.request(input="List it", system="Once", **common), stream=stream)
    result = protocol.result(first.answer().calls[0], "a.txt")
    body = protocol.request(result, previous_response_id=response_of(first)["id"], **common)
    second = api.post(body, stream=stream)
    history = [protocol.user("List it"), *response_of(first)["output"], result]
    assert sent_input(api) == history

    body = protocol.request(input="Thanks", previous_response_id=response_of(second)["id"])
    third = api.post(body, stream=stream)
    assert sent_input(api) == [*history, *response_of(second)["output"], protocol.user("Thanks")]
    assert "instructions" not in api.provider.last.body
    assert first.conversation == second.conversation == third.conversation
    assert api.logged_request(third.conversation, third.turn) == json.loads(third.sent)
    assert "filled in previous_response_id" in api.history(third.conversation).read().decode()


@pytest.mark.parametrize("kind", [{"type": "item_reference"}, {}], ids=["typed", "untyped"])
def test_an_item_reference_becomes_the_item(api, protocol, kind):
    api.provider.reply(Thinking("hm"), "Hello")
    first = api.post(protocol.request("Hi"))
    output = response_of(first)["output"]
    body = protocol.request("Hi", *[kind | {"id": item["id"]} for item in output], "More")
    second = api.post(json.dumps(body).replace('"id"', '"\\u0069d"').encode())
    assert sent_input(api) == [protocol.user("Hi"), *output, protocol.user("More")]
    assert second.conversation == first.conversation
    assert api.logged_request(second.conversation, second.turn) == body


def test_reasoning_that_only_the_provider_could_look_up_is_left_out(api, protocol):
    reasoning = {"type": "reasoning", "id": "rs_1", "summary": []}
    text = {"type": "output_text", "text": "Hello", "annotations": []}
    message = {"type": "message", "role": "assistant", "content": [text]}
    first = {"id": "resp_1", "status": "completed", "output": [reasoning, message]}
    api.provider.reply(Raw(json.dumps(first).encode()), End())
    assert response_of(api.post(protocol.request("Hi"))) == first
    response_of(api.post(protocol.request("More", previous_response_id=first["id"])))
    assert sent_input(api) == [protocol.user("Hi"), message, protocol.user("More")]


@pytest.mark.parametrize("restarts", [False, True], ids=["running", "restarted"])
@pytest.mark.parametrize("conversation", [None, "first", "other"])
def test_references_are_found_from_any_conversation(api, protocol, conversation, restarts):
    first = response_of(api.post(protocol.request("Hi"), conversation="first"))
    aside = response_of(api.post(protocol.request("Aside"), conversation="aside"))
    if restarts:
        api.restart()
    body = protocol.request("So", {"id": aside["output"][0]["id"]}, "More")
    done = api.post(body | {"previous_response_id": first["id"]}, conversation=conversation)
    assert done.status == 200, done.received
    assert sent_input(api) == [
        protocol.user("Hi"), *first["output"], protocol.user("So"), *aside["output"],
        protocol.user("More"),
    ]
    assert api.logged_request(done.conversation, done.turn) == json.loads(done.sent)


def test_what_is_filled_in_is_guarded_again(api, protocol):
    declared = {"type": "additional_tools", "role": "developer", "tools": [protocol.tool()]}
    with_search = declared | {"tools": [protocol.tool(), {"type": "web_search"}]}
    first = response_of(api.post(protocol.request(with_search, "Hi")))
    response_of(api.post(protocol.request("More", previous_response_id=first["id"])))
    assert sent_input(api)[0] == declared


@pytest.mark.parametrize("fields, code, words", [
    ({"previous_response_id": "resp_1"}, "previous_response_not_found",
     "previous_response_id: Previous response with id 'resp_1' not found"),
    ({"input": [{"type": "item_reference", "id": "msg_1"}]}, "item_not_found",
     "input[0]: Item with id 'msg_1' not found"),
    ({"previous_response_id": 7}, None, "not a string"),
    ({"Previous_Response_Id": "resp_1"}, None, "is ambiguous"),
    ({"input": [{"ID": "msg_1"}]}, None, "is ambiguous"),
])
def test_a_bad_reference_never_reaches_the_provider(api, protocol, fields, code, words):
    refused = api.post(protocol.request(**fields))
    assert refused.status == 400 and api.provider.requests == []
    assert refused.error()["code"] == code and words in refused.error()["message"]
