"""Which conversation a request belongs to, and how its references are found."""

import re

from harness.http_api import every_protocol, protocols


def conversation_for(api, headers):
    exchange = api.post(api.protocol.request(), headers=headers)
    assert exchange.status == 200
    return exchange.conversation


def test_our_header_comes_first_and_then_the_session_headers_in_order(api):
    names = [
        "x-tightbeam-conversation", "x-claude-code-session-id", "thread-id", "x-session-id",
        "session-id", "session_id",
    ]
    for first, name in enumerate(names):
        assert conversation_for(api, {each: each for each in reversed(names[first:])}) == name
    assert api.conversations() == sorted(names)


def test_a_bad_name_is_refused_in_our_header_and_hashed_in_a_session_header(api, protocol):
    for name in ("../up", "a b", "x" * 129):
        refused = api.post(protocol.request(), conversation=name)
        assert refused.status == 400 and "x-tightbeam-conversation" in refused.error()["message"]
        hashed = conversation_for(api, {"x-session-id": name})
        assert re.fullmatch("[0-9a-f]{32}", hashed)
        assert conversation_for(api, {"x-session-id": name}) == hashed
    assert len(api.conversations()) == 3


@every_protocol
def test_a_request_follows_the_answer_that_it_carries_also_after_a_restart(api, protocol):
    api.provider.reply("Red")
    api.provider.reply("Blue")
    openings = [api.post(protocol.request("A colour?")) for _ in range(2)]
    assert re.fullmatch(r"\d{8}-\d{6}-[0-9a-f]{12}", openings[0].conversation)
    assert len(api.conversations()) == 2
    for turn in (2, 3):
        for opening in openings:
            later = api.post(protocol.request("A colour?", *opening.answer().messages, "Why?"))
            assert (later.conversation, later.turn) == (opening.conversation, turn)
        api.restart()


@protocols("responses")
def test_references_are_filled_in_from_any_conversation(api, protocol):
    api.provider.reply("Red")
    api.provider.reply("Blue")
    red, blue = [api.post(protocol.request("A colour?")) for _ in range(2)]
    api.restart()
    item = {"type": "item_reference", "id": blue.json()["output"][0]["id"]}
    body = protocol.request("And?", item, "Mix them", previous_response_id=red.json()["id"])
    for name in (None, blue.conversation, "new"):
        mixed = api.post(body, conversation=name)
        assert mixed.answer() and mixed.conversation == (name or red.conversation)
        assert [part[-1] for part in api.provider.last.dialogue] == [
            "A colour?", "Red", "And?", "Blue", "Mix them"
        ]
        assert api.logged_request(mixed.conversation, mixed.turn) == body


@protocols("responses")
def test_an_unknown_reference_is_refused_and_leaves_no_log(api, protocol):
    for name in (None, "c"):
        refused = api.post(protocol.request(previous_response_id="resp_0"), conversation=name)
        assert (refused.status, refused.error()["code"]) == (400, "previous_response_not_found")
    assert not api.provider.requests and api.conversations() == []


def test_a_conversation_of_the_other_api_is_refused_by_name(api, protocol):
    assert api.controller.agent(token=api.token).ask("Hi", conversation="ours") == "OK"
    assert api.ask("Hi", conversation="theirs").text == "OK"
    for _ in ("while loaded", "from the disk"):
        refused = api.post(protocol.request(), conversation="ours")
        assert refused.status == 403 and '"ours"' in refused.error()["message"]
        agent = api.controller.agent(token=api.token)
        assert '"theirs"' in agent.start("Hi", conversation="theirs").status().details()
        api.restart()
    assert len(api.provider.requests) == 2
