"""The operator's commands meet a sync in a thread, a load with no caller, and a saved point."""

import concurrent.futures
import re

import pytest

from harness.archives import export, import_into, members
from harness.channels import inbox
from harness.contract import pb
from harness.erasure import OTHERS, SECRET, assert_verifies, erase, files_with
from harness.http_api import protocols
from harness.saved_points import MIB, point_of, saved_point, wait_for_point, write_long_log
from harness.stand_in_channel import connect, controller_with_channel
from harness.waiting import becomes_true


@pytest.mark.parametrize("action", ["erase", "erase another", "reset", "checkpoint", "import"])
@pytest.mark.files_only
def test_a_command_during_a_sync(disk, sandbox, provider, action):
    source = sandbox.controller(provider).start()
    source.agent().ask("Imported", conversation="imported")
    archive = export(source)
    controller = disk.run(sandbox.controller(provider).start)
    agent = controller.agent()
    for name in "work", "other":
        agent.ask(OTHERS, conversation=name)
    act = {
        "erase": lambda: erase(controller, "work"),
        "erase another": lambda: erase(controller, "other"),
        "reset": lambda: controller.command("reset", "--conversation", "work").check_returncode(),
        "checkpoint": lambda: controller.command("checkpoint").check_returncode(),
        "import": lambda: import_into(controller, archive),
    }[action]
    with concurrent.futures.ThreadPoolExecutor() as threads:
        with disk.holding(lambda path: re.search(r"/work\.ndjson$", path)) as held:
            turn = agent.start(SECRET, conversation="work")
            held.wait(1)
            done = threads.submit(act)
            concurrent.futures.wait([done], timeout=0.2)  # Most commands wait for the sync.
        done.result()
    if action == "erase":
        assert files_with(controller, SECRET) == set()
    else:
        assert turn.text() == "OK"
    agent.ask("Next", conversation="work")
    assert (("user", SECRET) in provider.last.dialogue) == (action not in ("erase", "reset"))
    controller.quit()
    assert_verifies(controller)


@pytest.mark.files_only
def test_an_erasure_ends_a_load_that_has_no_caller(disk, sandbox, provider):
    controller = sandbox.controller(provider)
    write_long_log(controller.history(), 700)
    agent = disk.run(controller.start).agent()
    agent.ask("The first slow sync starts the threads", conversation="other")
    assert controller.command("checkpoint").returncode == 0
    with concurrent.futures.ThreadPoolExecutor() as threads:
        with disk.holding(lambda path: path.endswith("/conversation.ndjson")) as held:
            turn = agent.start("Impatient")
            held.wait(1)
            turn.hang_up()
            controller.log.wait('"default": its load goes on')
            done = threads.submit(controller.command, "erase", "--conversation", "default")
            controller.log.wait('"default": left memory')
        assert done.result().returncode == 0, done.result().stderr
    agent.ask("Next")
    assert provider.last.dialogue == [("user", "Next")]
    controller.quit()
    assert files_with(controller, "Question") == set()
    assert not point_of(controller.history().path).exists()
    assert_verifies(controller)


@pytest.mark.files_only
def test_a_point_that_outlives_its_log_is_not_used_for_an_imported_one(sandbox, provider):
    source, controller = sandbox.controller(provider), sandbox.controller(provider)
    write_long_log(source.history(), 500, size=5000)
    source.start().agent().ask("Theirs")
    write_long_log(controller.history(), 400)
    controller.start().agent().ask("Ours")
    point = wait_for_point(controller.history().path)
    erase(controller, "default")
    import_into(controller, export(source), "--restore-erased")
    point_of(controller.history().path).write_bytes(point)
    controller.agent().ask("Next")
    assert ("user", "Theirs") in provider.last.dialogue
    assert ("user", "Ours") not in provider.last.dialogue
    assert_verifies(controller)


@protocols("responses")
def test_no_reference_leads_into_an_erased_log_that_had_a_point(api, protocol):
    def grow():
        for number in range(3):
            api.ask(f"{number}" * (MIB // 2), conversation="work")
        for number in range(9):
            api.ask(f"Small {number}", conversation="work")
        api.ask("z" * (MIB // 3), conversation="work")
        saved_point(api.history("work"))

    grow()
    first = api.post(protocol.request(SECRET), conversation="work").json()
    api.restart()
    api.ask("Loaded", conversation="work")
    erase(api.controller, "work")
    grow()
    api.restart()
    asked = len(api.provider.requests)
    for conversation in None, "work":
        body = protocol.request("More", previous_response_id=first["id"])
        assert api.post(body, conversation=conversation).status in (400, 404)
    assert not any(b"Zebrafinch" in each.raw for each in api.provider.requests[asked:])
    assert files_with(api.controller, SECRET) == set()


@pytest.mark.parametrize("stops", [False, True], ids=["running", "stopped"])
def test_a_chat_is_erased_whose_content_waits_on_disk(sandbox, stops):
    controller = controller_with_channel(sandbox).start()
    channel, agent = connect(controller), controller.agent()
    request = pb.SubscribeRequest(conversations=True)
    messages = agent.method("Subscribe")(request, timeout=agent.deadline)
    channel.write(SECRET.ljust(MIB // 2))
    name = next(messages).conversation
    messages.cancel()
    channel.write(SECRET.ljust(MIB // 2, "."))
    channel.write(OTHERS.ljust(MIB // 2, "."), chat="D2")
    assert becomes_true(lambda: len(inbox(controller, "message")) == 3)
    if stops:
        controller.quit()
    erase(controller, name)
    assert files_with(controller, SECRET) == set()
    assert len(members(export(controller))["inbox.jsonl"]) < MIB
    agent = controller.start().agent() if stops else agent
    messages = agent.method("Subscribe")(request, timeout=agent.deadline)
    assert next(messages).content[0].text.text == OTHERS.ljust(MIB // 2, ".")
