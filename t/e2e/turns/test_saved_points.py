"""A long log loads from its saved point, which can be lost or spoiled with no wrong result."""

import hashlib

import grpc
import pytest

from harness import procfs
from harness.archives import members, try_export
from harness.erasure import assert_verifies, erase
from harness.history import History
from harness.saved_points import MIB, bytes_loaded, point_of, saved_point, write_long_log

TURNS = 700
WINDOW = ["Question 698.", "Answer 698.", "Question 699.", "Answer 699.", "Question 700.",
          "Answer 700."]


def sent(provider):
    """Without the note that stands for the earlier messages."""
    texts = [item[-1].strip() for item in provider.last.dialogue if item[0] != "system"]
    return [text.rpartition("]")[2].strip() for text in texts if not text.endswith("]")]


@pytest.fixture
def stopped(sandbox, provider):
    """Its conversation has a log of 3 MB from before there were points, and has been loaded."""
    controller = sandbox.controller(provider)
    write_long_log(controller.history(), TURNS)
    controller.start().agent().ask("First")
    saved_point(controller.history())
    controller.quit()
    return controller


def load(controller, provider):
    """Returns what the first turn reads, once it has shown the right history."""
    agent = controller.start().agent()
    loaded = bytes_loaded(controller, lambda: agent.ask("Next"))
    assert sent(provider)[:7] == WINDOW + ["First"]
    return loaded


def test_only_the_window_is_read(stopped, provider):
    assert load(stopped, provider) < MIB / 8
    asked = len(provider.requests)
    assert stopped.agent().ask("Question 693.", request_id="r693") == "Answer 693."
    assert len(provider.requests) == asked
    assert stopped.history().events("turn")[-1]["turn"] == TURNS + 2
    assert stopped.history().chain_breaks() == []
    assert_verifies(stopped)


def test_a_small_log_has_no_point(controller, agent):
    agent.ask("x" * (MIB // 2))
    assert controller.command("reset").returncode == 0
    controller.quit()
    assert not controller.history().beside(".point")


def with_new_hash(point):
    return point[:-64] + hashlib.sha256(point[:-64]).hexdigest().encode()


def moved_place(point):
    """The first place starts a byte into its line. The header has 208 bytes."""
    offset = int.from_bytes(point[216:224], "little") + 1
    return with_new_hash(point[:216] + offset.to_bytes(8, "little") + point[224:])


SPOILERS = {
    "empty": lambda point: b"",
    "torn": lambda point: point[:len(point) // 2],
    "zeroed": lambda point: bytes(len(point)),
    "one bit": lambda point: point[:-70] + bytes([point[-70] ^ 1]) + point[-69:],
    "a later file": lambda point: with_new_hash(point.replace(b"point 1\n", b"point 2\n")),
    "a later state": lambda point: with_new_hash(point.replace(b"state 2 ", b"state 3 ")),
    "inside a line": moved_place,
}


@pytest.mark.parametrize("spoil", [None, *SPOILERS.values()], ids=["deleted", *SPOILERS])
def test_a_spoiled_point_is_made_again(stopped, provider, spoil):
    stopped.history().set_point(spoil(saved_point(stopped.history())) if spoil else None)
    assert_verifies(stopped)
    assert load(stopped, provider) > 2 * MIB
    stopped.quit()
    assert load(stopped, provider) < MIB / 8


def test_the_point_of_another_log_is_not_used(stopped, provider):
    other = stopped.history("other")
    write_long_log(other, TURNS + 50)
    stopped.start().agent().ask("Hi", conversation="other")
    foreign = saved_point(other)
    stopped.quit()
    other.set_point(saved_point(stopped.history()))
    stopped.history().set_point(foreign)
    assert load(stopped, provider) > 2 * MIB
    stopped.agent().ask("Again", conversation="other")
    assert sent(provider)[0] == "Question 748."


def test_points_are_saved_in_a_life_that_ends_in_a_crash(controller, agent, provider):
    log = controller.history()
    agent.ask("Hi")
    for _ in range(5):
        assert controller.command("reset").returncode == 0
        agent.ask("x" * (MIB // 4))
    stale = saved_point(log)
    assert controller.command("reset").returncode == 0
    controller.log.wait(f"saved a point at line {len(controller.history().lines())}$")
    agent.ask("After")
    assert controller.command("checkpoint").returncode == 0
    controller.crash()
    agent = controller.start().agent()
    assert bytes_loaded(controller, lambda: agent.ask("Next")) < MIB / 8
    assert sent(provider)[::2] == ["After", "Next"]

    controller.quit()
    log.set_point(stale)
    controller.start().agent().ask("Last")
    assert sent(provider)[::2] == ["After", "Next", "Last"]


def test_the_routers_log_has_a_point_of_its_own(controller, agent, provider):
    for number in range(5):
        provider.reply(f"{number}" * (MIB // 4))
        agent.ask(f"Who is number {number}?", agent="router")
    provider.reply("alice")
    agent.ask("Who?", agent="router", request_id="who")
    provider.reply("b" * (MIB // 3))
    agent.ask("And now?", agent="router")
    agent = controller.restart()
    assert controller.history().router().beside(".point")
    answers = []
    loaded = bytes_loaded(
        controller, lambda: answers.append(agent.ask("Who?", agent="router", request_id="who")))
    assert answers == ["alice"] and len(provider.requests) == 7
    assert loaded < 1.4 * MIB


def test_a_new_log_worker_goes_on_from_the_point(stopped, provider):
    load(stopped, provider)
    stopped.kill_worker("log")
    agent = stopped.agent()
    assert bytes_loaded(stopped, lambda: agent.ask("More")) < MIB / 8
    assert_verifies(stopped)


def test_a_log_with_crlf_a_bom_and_blank_lines_gets_a_point(sandbox, provider):
    controller = sandbox.controller(provider)
    history = controller.history()
    write_long_log(history, TURNS)
    history.write(b"\xef\xbb\xbf" + history.read().replace(b"\n", b"\r\n\r\n"))
    controller.start().agent().ask("First")
    controller.quit()
    assert load(controller, provider) < MIB / 8


def test_a_log_of_the_original_gets_a_point(sandbox, provider):
    controller = sandbox.controller(provider)
    line = b'{"role":"%s","content":[{"type":"text","text":"%s"}]}\n'
    controller.history().write((line % (b"user", b"q" * 9000) + line % (b"assistant", b"a")) * 200)
    assert controller.start().command("reset").returncode == 0
    agent = controller.restart()
    assert bytes_loaded(controller, lambda: agent.ask("Next")) < MIB / 8
    assert sent(provider) == ["Next"]
    assert_verifies(controller)


def edit(history: History, old: bytes, new: bytes):
    history.tamper(history.read().replace(old, new, 1))


def test_an_edit_before_the_point_is_for_verify_to_find(stopped, provider):
    edit(stopped.history(), b"Answer 7.", b"Answer 8.")
    assert load(stopped, provider) < MIB / 8
    stopped.quit()
    assert stopped.command("verify").returncode != 0
    assert stopped.command("repair", "--conversation", "default").returncode == 0
    assert not stopped.history().beside(".point")
    load(stopped, provider)


@pytest.mark.parametrize("change", ["window", "shortened"])
def test_a_load_notices_what_touches_the_window_or_the_checkpoint(stopped, change):
    history = stopped.history()
    if change == "window":
        edit(history, b"Answer 699.", b"Answer 666.")
    else:
        history.tamper(b"\n".join(history.lines()[:4 * TURNS]) + b"\n")
    agent = stopped.start().agent()
    assert agent.start("Next").status().code() == grpc.StatusCode.DATA_LOSS
    stopped.log.expect("hash chain is broken|has shrunk")


@pytest.mark.parametrize("is_chained", [True, False], ids=["ours", "the original's"])
def test_no_point_vouches_for_a_line_that_was_edited_after_its_load(sandbox, provider, is_chained):
    controller = sandbox.controller(provider)
    history = controller.history()
    line = b'{"role":"%s","content":[{"type":"text","text":"%s"}]}\n'
    if is_chained:
        controller.start().agent().ask("Pay Alice")
    else:
        history.write(line % (b"user", b"Pay Alice") + line % (b"assistant", b"Yes"))
        controller.start().agent().ask("Hi")
    edit(history, b"Pay Alice", b"Pay Mallo")
    provider.strict = False
    provider.reply("x" * MIB)
    controller.agent().ask("More")
    controller.quit()
    controller.log.expect("cannot save a point of .*(been|was) changed")
    assert not history.beside(".point")
    assert controller.start().agent().start("Next").status().code() == grpc.StatusCode.DATA_LOSS
    controller.log.expect("hash chain is broken|differs from its last checkpoint")


def test_a_reset_reads_no_more_than_a_load(stopped):
    stopped.start()
    results = []
    assert bytes_loaded(stopped, lambda: results.append(stopped.command("reset"))) < MIB / 8
    assert results[0].returncode == 0


def test_export_leaves_it_out_and_erase_removes_it(stopped):
    done = try_export(stopped)
    assert done.status == 0 and ".point" not in done.errors
    assert not [name for name in members(done.output) if ".point" in name]
    erase(stopped, "default")
    assert not stopped.history().beside(".point") and not list(stopped.dir.rglob("*.point*"))


@pytest.mark.files_only
def test_a_point_that_cannot_be_written_stops_no_turn(stopped, provider):
    point = point_of(stopped.history().path)
    point.unlink()
    point.mkdir()
    load(stopped, provider)
    stopped.log.wait("warn log: cannot save a point of .*conversation.ndjson")


def test_a_load_goes_on_when_its_caller_gives_up(sandbox, provider):
    controller = sandbox.controller(provider)
    write_long_log(controller.history(), TURNS)
    agent = controller.start().agent()
    with procfs.stopped(controller.worker_pid("log")):
        turn = agent.start("Impatient")
        controller.wait_queued(1)
        turn.hang_up()
        controller.log.wait('"default": its load goes on')
    saved_point(controller.history())
    assert bytes_loaded(controller, lambda: agent.ask("Next")) < MIB / 8
    assert sent(provider) == WINDOW + ["Next"]


def test_a_load_that_has_waited_for_memory_lacks_no_line(sandbox, provider):
    controller = sandbox.controller(provider, {"max_memory_mib": 64})
    names = [f"large{number}" for number in range(5)]
    for name in names:
        write_long_log(controller.history(name), 40, size=MIB // 4, keeps=1000)
    agent = controller.start().agent()
    with procfs.stopped(controller.worker_pid("log")):
        turns = [agent.start(conversation=name, request_id="r40") for name in names]
        controller.wait_queued(1, names[-1])
    assert [turn.text() for turn in turns] == ["Answer 40."] * len(names)
    for name in names:
        for turn in range(1, 41):
            assert agent.ask(conversation=name, request_id=f"r{turn}") == f"Answer {turn}."
    assert not provider.requests
