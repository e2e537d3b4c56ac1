"""history.retention_days erases idle conversations, and nothing on a guess."""

import json
import os
import time

from harness import ROOT
from harness.contract import pb
from harness.erasure import (
    OTHERS, SECRET, assert_verifies, files_with, history_dir, update_index, write_old_log,
)
from harness.stand_in_channel import connect, controller_with_channel
from harness.waiting import becomes_true

DAY_MS = 86400_000
MANY = int(os.environ.get("TB_TEST_RETENTION_LOGS", "200"))


def wait_erased(instance, name):
    instance.log.wait(f'"{name}": erased because of history.retention_days')


def conversations(controller):
    """The names of the default client's logs, but for that of its default conversation."""
    if controller.database:
        rows = controller.database.query("SELECT name FROM logs WHERE name <> 'default'")
        return {name for name, in rows}
    return {path.stem for path in (history_dir(controller) / "conversations").iterdir()}


def test_only_the_time_in_the_last_line_counts(sandbox, provider):
    controller = sandbox.controller(provider)
    write_old_log(controller.history("old"), 31)
    write_old_log(controller.history("huge"), 31, SECRET * 5000)
    write_old_log(controller.history("default", "ci"), 31)
    saved = controller.history("saved")
    write_old_log(saved, 31)
    saved.write(b"\xef\xbb\xbf" + saved.read().replace(b"\n", b"\r\n") + b"\r\n")
    for name, days in {"young": 29, "used": 31, "future": -400}.items():
        write_old_log(controller.history(name), days, OTHERS)
    controller.history("rust").write((ROOT / "t/samples/original/sidecar.ndjson").read_bytes())
    for name in [] if controller.database else ["young", "rust"]:
        os.utime(controller.history(name).path, (0, 0))
    agent = controller.start().agent()
    assert "old" in controller.command("search", "Zebrafinch").stdout
    agent.ask("Still here", conversation="used")
    assert controller.history("old").exists()

    controller.reload({"history.retention_days": 30})
    for name in "old", "huge", "saved", "ci/default":
        wait_erased(controller, name)
    controller.log.wait(r"last line has no time .*\(1 of them\)")
    assert conversations(controller) == {"young", "used", "future", "rust"}
    update_index(controller)
    assert files_with(controller, SECRET) == set()
    assert_verifies(controller)
    agent.ask("New", conversation="old")
    assert provider.last.dialogue == [("user", "New")]


def test_a_conversation_with_a_waiting_message_stays(sandbox):
    controller = controller_with_channel(sandbox).start()
    channel, agent = connect(controller), controller.agent()
    request = pb.SubscribeRequest(conversations=True)
    messages = agent.method("Subscribe")(request, timeout=agent.deadline)
    channel.write("Hello")
    busy = controller.history(next(messages).conversation)
    write_old_log(busy, 31)
    write_old_log(controller.history("idle"), 31)
    controller.reload({"history.retention_days": 30})
    wait_erased(controller, "idle")
    assert busy.exists()


def test_a_jump_of_the_clock_is_no_idle_time(sandbox):
    controller = sandbox.controller(None, {"history.retention_days": 30})
    write_old_log(controller.history("recent"), 401, OTHERS)
    write_old_log(controller.history("old"), 431)
    # What a run leaves behind whose clock was 400 days earlier.
    seen = int(time.time() * 1000) - 400 * DAY_MS
    uptime = int(time.clock_gettime(time.CLOCK_BOOTTIME) * 1000)
    clock = {"v": 1, "seen": seen, "booted": seen - uptime}
    if controller.database:
        controller.database.query(
            "INSERT INTO retention_clock (clock) VALUES (%s)", json.dumps(clock))
    else:
        (history_dir(controller) / "retention.json").write_text(json.dumps(clock))
    controller.start().log.wait("the clock has jumped forward by 400.0 days")
    wait_erased(controller, "old")
    controller.quit()
    write_old_log(controller.history("older"), 500)
    wait_erased(controller.start(), "older")
    assert controller.history("recent").exists()


def test_many_go_in_batches_while_turns_go_on(sandbox):
    controller = sandbox.controller(None, {"log_level": "info"})
    for number in range(MANY):
        write_old_log(controller.history(f"c{number}"), 40)
    agent = controller.start().agent()
    controller.reload({"history.retention_days": 30})
    turns = 0
    deadline = time.time() + 30 + MANY / 100
    while conversations(controller) and time.time() < deadline:
        agent.ask("Hi")
        turns += 1
    assert not conversations(controller) and turns > 0
    assert len(controller.history().texts()) == 2 * turns
    controller.quit()
    assert_verifies(controller)


def test_in_a_sidecar(sandbox, provider):
    daemon = sandbox.daemon(provider, env={"TIGHTBEAM_RETENTION_DAYS": "30"})
    write_old_log(daemon.history(), 31)
    wait_erased(daemon.start(), "default")
    assert becomes_true(lambda: files_with(daemon, SECRET) == set())
    assert daemon.exchange(daemon.runtime(), "New") == "OK\n"
    assert provider.last.dialogue == [("user", "New")]
