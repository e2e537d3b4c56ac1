"""A long HTTP conversation loads its newest turns, and the rest when a request needs it."""

import json

import pytest

from fakes.script import Thinking, ToolCall
from harness import procfs
from harness.http_api import HttpApi, protocols
from harness.repeated_parts import signatures
from harness.saved_points import MIB, bytes_loaded, saved_point
from harness.translated_pairs import SHOW_REASONING, translating

NAME = "long"


def grow(api):
    """Adds 2 MB that no later request has, and restarts."""
    api.ask("Hello", conversation=NAME)
    for number in range(4):
        api.ask(f"{number}" * (MIB // 2), conversation=NAME)
    for number in range(12):
        api.ask(f"Small {number}", conversation=NAME)
    api.ask("z" * (MIB // 4 + 9000), conversation=NAME)
    saved_point(api.history(NAME))
    api.restart()


def post(api, body):
    """Returns the exchange, and whether the whole log was read for it."""
    done = []
    loaded = bytes_loaded(api.controller, lambda: done.append(api.post(body, conversation=NAME)))
    assert done[0].status == 200, done[0].received
    return done[0], loaded > 2 * MIB


@protocols("messages", "responses")
def test_the_newest_pieces_are_not_logged_again(api, protocol):
    api.ask("Old", conversation=NAME)
    grow(api)
    body = protocol.request("Old", protocol.assistant("Yes"), "Small 11")
    exchange, is_whole = post(api, body)
    assert not is_whole and exchange.turn == 20
    assert api.logged_request(NAME, 20) == body
    request = api.history(NAME).events("request")[-1]
    assert "Small 11" not in json.dumps(request)
    api.verify(NAME)


@protocols("messages")
def test_old_pieces_that_come_back_after_each_load_do_not_fill_the_log(api, protocol):
    text = "Zebrafinch " + "o" * (MIB // 2)
    old = protocol.request(text)
    grow(api)
    turns = []
    for rounds in range(7):
        turns.append(post(api, old)[0].turn)
        for number in range(9):
            api.ask(f"Small {number}", conversation=NAME)
        api.ask(f"Round {rounds}".ljust(MIB // 4 + 9000, "n"), conversation=NAME)
        api.restart()
    copies = api.history(NAME).read().count(text.encode())
    assert 1 < copies <= 4
    assert all(api.logged_request(NAME, turn) == old for turn in turns)
    assert NAME in api.controller.command("search", "Zebrafinch").stdout
    assert api.logs(NAME).count(text) == 1
    api.verify(NAME)


@protocols("responses")
def test_a_reference_to_an_old_response_loads_the_rest(api, protocol):
    api.ask("The first turn is kept, for its fields", conversation=NAME)
    old = api.post(protocol.request("Old"), conversation=NAME).json()
    grow(api)
    new = api.post(protocol.request("New"), conversation=NAME).json()
    api.restart()
    for response, text, needs_whole in (new, "New", False), (old, "Old", True):
        body = protocol.request(input="More", previous_response_id=response["id"])
        assert post(api, body)[1] == needs_whole
        assert api.provider.last.body["input"] == [
            protocol.user(text), *response["output"], protocol.user("More")]


@protocols("responses")
def test_a_log_that_has_outgrown_the_memory_is_not_read_whole(sandbox, protocol):
    api = HttpApi(sandbox, protocol, {"max_memory_mib": 64}).start()
    api.ask("The first turn is kept, for its fields", conversation=NAME)
    first = api.post(protocol.request("Old"), conversation=NAME).json()
    for rounds in range(5):
        for number in range(28):
            newest = post(api, protocol.request(f"{rounds} {number} ".ljust(MIB // 2, "x")))[0]
        api.restart()
    body = protocol.request("More", previous_response_id=first["id"])
    refused = api.post(body, conversation=NAME)
    assert procfs.peak_memory(api.controller.worker_pid("server")) < 64 * MIB
    assert refused.status == 400 and "raise max_memory_mib" in refused.error()["message"]
    post(api, protocol.request("More", previous_response_id=newest.json()["id"]))


@pytest.mark.parametrize("is_old", [False, True], ids=["new", "old"])
@protocols("chat")
def test_a_translated_answer_gets_its_reasoning_back(sandbox, protocol, is_old):
    api = translating(sandbox, protocol, "messages").start()
    fields = {"tools": [protocol.tool()], **SHOW_REASONING[protocol.name]}
    if not is_old:
        grow(api)
    api.provider.reply(Thinking("Hmm"), ToolCall("bash", {"command": "ls"}))
    answer = api.post(protocol.request("Hi", **fields), conversation=NAME).answer()
    signed = signatures(api.provider.last.sent)
    if is_old:
        grow(api)
    else:
        api.restart()
    body = protocol.request("Hi", *answer.messages, protocol.result(answer.calls[0], "a"), **fields)
    assert post(api, body)[1] == is_old
    assert signed and signatures(api.provider.last.raw) == signed
