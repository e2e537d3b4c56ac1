"""Each client has its own conversations, and cannot read, continue or detect another's."""

import pytest

from harness.clients import ClientsRig

NAMES = ["ci", "web", "default"]


@pytest.fixture
def rig(sandbox, protocol):
    return ClientsRig(sandbox, {name: {} for name in NAMES}, protocol=protocol).start()


@pytest.mark.parametrize("conversation", ["default", "work"])
def test_the_same_name_and_request_id_are_another_conversation_for_each_client(rig, conversation):
    for name in NAMES:
        rig.provider.reply(f"Hello {name}")
        answer = rig.agent(name).ask(f"I am {name}", conversation=conversation, request_id="1")
        assert answer == f"Hello {name}" and len(rig.provider.last.dialogue) == 1
    rig.restart()
    for name in NAMES:
        replayed = rig.agent(name).ask(f"I am {name}", conversation=conversation, request_id="1")
        history = rig.history(name, conversation)
        assert history.texts() == [f"I am {name}", replayed] and replayed == f"Hello {name}"
        assert [turn["client"] for turn in history.events("turn")] == [name]


@pytest.mark.parametrize("header", [
    "x-tightbeam-conversation", "x-claude-code-session-id", "thread-id", "x-session-id",
    "session-id", "session_id",
])
def test_a_session_header_names_the_callers_own_conversation(rig, protocol, header):
    for name in NAMES:
        rig.provider.reply("Hello")
        exchange = rig.http(name).post(protocol.request(f"I am {name}"), headers={header: "work"})
        assert (exchange.status, exchange.conversation, exchange.turn) == (200, "work", 1)
        assert [line["client"] for line in rig.history(name, "work").events("request")] == [name]
