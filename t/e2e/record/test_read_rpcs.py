"""The gRPC methods by which a client lists and reads its own conversations."""

import json
import os
import signal

import grpc
import pytest

from harness.clients import ClientsRig
from harness.contract import pb
from harness.waiting import becomes_true


def call(agent, name, **fields):
    request = getattr(pb, f"{name}Request")(**fields)
    return agent.method(name)(request, timeout=agent.deadline, metadata=agent.metadata)


def refusal(agent, name, **fields):
    with pytest.raises(grpc.RpcError) as caught:
        call(agent, name, **fields)
    return caught.value.code().name, caught.value.details()


@pytest.fixture
def rig(sandbox, protocol):
    return ClientsRig(sandbox, {"owner": {}, "other": {}}, {}, protocol).start()


def test_a_client_lists_its_conversations_in_pages(rig):
    for client, name in ("owner", "a"), ("owner", "b"), ("other", "x"), ("owner", "c"):
        rig.provider.reply("Yes")
        rig.agent(client).ask(f"About {name}", conversation=name)
    owner = rig.agent("owner")
    first = call(owner, "ListConversations", limit=2)
    rest = call(owner, "ListConversations", after=first.next)
    rows = [*first.conversations, *rest.conversations]
    assert [(row.conversation, row.first_words, row.turns) for row in rows] == [
        (name, f"About {name}", 1) for name in "cba"]
    assert not rest.next and not rest.is_incomplete
    # The index's own position would tell how many conversations other clients have.
    for after in "1798884000000-4", first.next[::-1]:
        assert refusal(owner, "ListConversations", after=after)[0] == "INVALID_ARGUMENT"
    assert refusal(owner, "ListConversations", limit=1001)[0] == "INVALID_ARGUMENT"


def test_a_client_reads_its_own_and_cannot_tell_that_another_has_one(rig):
    owner, other = rig.agent("owner"), rig.agent("other")
    before = refusal(other, "ReadConversation", conversation="work")
    text = "é" * 700_000
    rig.provider.strict = False
    rig.provider.reply(text)
    owner.ask("Hi", conversation="work")
    page = json.loads(call(owner, "ReadConversation", conversation="work").page_json)
    ref = page["turns"][0]["entries"][-1]["content"][0]["ref"]
    parts = [call(owner, "ReadContent", conversation="work", ref=ref, offset=offset).data
             for offset in (0, 1 << 20, 1 << 30)]
    assert len(parts[0]) == 1 << 20 and b"".join(parts).decode() == text

    assert before[0] == "NOT_FOUND"
    assert refusal(other, "ReadConversation", conversation="work") == before
    assert refusal(other, "ReadContent", conversation="work", ref=ref) == before
    for name in "owner/work", "work.router":
        assert refusal(other, "ReadConversation", conversation=name)[0] == "INVALID_ARGUMENT"
    assert rig.controller.command("client", "pause", "owner").returncode == 0
    assert refusal(owner, "ReadConversation", conversation="work")[0] == "PERMISSION_DENIED"


def test_a_call_waits_for_a_query_worker_that_starts_after_the_server(controller):
    for _ in range(3):  # So that its next start is delayed.
        controller.kill_worker("query")
    controller.kill(controller.worker_pid("query"))
    controller.kill_worker("server")
    assert not call(controller.agent(), "ListConversations").conversations


def test_calls_do_not_pile_up_while_the_query_worker_hangs(rig):
    owner, pid = rig.agent("owner"), rig.controller.worker_pid("query")
    os.kill(pid, signal.SIGSTOP)
    try:
        waiting = [
            owner.method("ReadConversation").future(
                pb.ReadConversationRequest(), timeout=owner.deadline, metadata=owner.metadata)
            for _ in range(12)]
        assert becomes_true(lambda: sum(future.done() for future in waiting) == 4)
        rig.provider.reply("Yes")
        assert owner.ask("Hi") == "Yes"
    finally:
        rig.controller.kill_worker("query")
    assert sorted(future.code().name for future in waiting) == (
        ["RESOURCE_EXHAUSTED"] * 4 + ["UNAVAILABLE"] * 8)
