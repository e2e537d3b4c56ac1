"""What is written on Discord while no Job is connected is fetched by the next one."""

import pytest

from fakes.discord import CHANNEL, HISTORY, FakeDiscord
from fakes.images import GIF
from harness import procfs
from harness.discord_rig import Rig

FULL = "warn channel-job: too much waits for the controller"


@pytest.fixture
def rig(sandbox):
    """Stopped, having answered "known" in dm() and in room()."""
    rig = Rig(sandbox).start()
    for chat in (rig.discord.dm(), rig.discord.room()):
        assert rig.ask(chat, "known") == "known"
    rig.stop()
    return rig


def chatter(discord, count):
    return [discord.write(discord.room(), "chatter", mention=False) for _ in range(count)]


def test_missed_messages_are_answered_in_order_and_in_a_server_only_mentions(rig):
    discord, dm, room = rig.discord, rig.discord.dm(), rig.discord.room()
    for text in ("one", "two", "three"):
        chatter(discord, 1)
        for chat in (dm, room):
            discord.write(chat, "from a bot", discord.other_bot_id)
            discord.write(chat, text)
    rig.start()
    for chat in (dm, room):
        discord.write(chat, "live")
        assert discord.wait_posts(chat, 5) == ["known", "one", "two", "three", "live"]


def test_pages_are_followed_within_the_rate_limit(rig):
    discord, room = rig.discord, rig.discord.room()
    discord.bucket_size, discord.bucket_window = 1, 0.1
    # The mentions lie on both sides of a page's end, and on the last page.
    for text, before in (("one", 98), ("two", 0), ("three", 150)):
        chatter(discord, before)
        discord.write(room, text)
    rig.start()
    assert discord.wait_posts(room, 4) == ["known", "one", "two", "three"]
    assert [call.status for call in discord.answered(HISTORY) if call.chat == room] == [200] * 3


def test_past_1000_missed_messages_the_rest_are_reported(rig):
    discord, room = rig.discord, rig.discord.room()
    discord.bucket_size = 50
    chatter(discord, 1000)
    discord.write(room, "too late")
    rig.start().controller.log.wait(f"more than 1000 messages were missed in chat {room}")
    assert rig.ask(room, "live") == "live"


@pytest.mark.parametrize("in_page", [False, True])
def test_a_live_message_waits_for_the_missed_ones_and_is_answered_once(rig, in_page):
    discord = rig.discord
    holds = [discord.hold_next(HISTORY, stored=not in_page) for _ in range(2)]
    chats = (discord.dm(), discord.room())
    for chat in chats:
        discord.write(chat, "missed")
    rig.start()
    holds[0].wait_arrived()
    for chat in chats:
        discord.write(chat, "live")
    assert rig.ask(discord.dm(1), "a new chat does not wait") == "a new chat does not wait"
    for hold in holds:
        hold.release()
    for chat in chats:
        discord.wait_posts(chat, 3)
        discord.write(chat, "last")
        assert discord.wait_posts(chat, 4) == ["known", "missed", "live", "last"]


def test_a_forbidden_chat_is_asked_once_and_holds_up_no_other(rig):
    discord, room = rig.discord, rig.discord.room()
    discord.hidden.add(room)
    discord.write(discord.dm(), "missed")
    rig.start().controller.log.wait(f"cannot fetch .* chat {room} .*403.*View Channel")
    assert discord.wait_posts(discord.dm(), 2) == ["known", "missed"]
    discord.hidden.clear()
    assert rig.ask(room, "live") == "live"
    assert [call.status for call in discord.calls if "GET" in call.route].count(403) == 1


def test_a_passing_failure_loses_nothing(rig):
    discord = rig.discord
    discord.fail_next(CHANNEL, 502, b"<html>Bad Gateway</html>")
    discord.limit_next(HISTORY, 0.2)
    discord.fail_next(HISTORY, 403, b"<html>Blocked</html>")
    chats = (discord.dm(), discord.room())
    for chat in chats:
        discord.write(chat, "missed")
    rig.start()
    assert [discord.wait_posts(chat, 2) for chat in chats] == [["known", "missed"]] * 2


def test_a_message_that_is_written_after_the_job_was_killed_is_answered(sandbox):
    rig = Rig(sandbox, identify_gap=0).start()
    discord, dm = rig.discord, rig.discord.dm()
    assert rig.ask(dm, "known") == "known"
    rig.controller.kill(rig.controller.channel_job_pids()[0])
    discord.write(dm, "missed")
    assert discord.wait_posts(dm, 2) == ["known", "missed"]
    assert discord.greetings == ["identify"] * 2


def test_messages_that_find_the_job_full_are_fetched_once_it_has_room(sandbox):
    discord = sandbox.platform(FakeDiscord())
    controller = sandbox.chat_controller(discord, allow_from=[discord.user()]).start()
    controller.wait_online()
    with procfs.stopped(controller.worker_pid("server")):
        for _ in range(1024):
            discord.write(discord.dm(1), "from a stranger")
        for text in ("one", "two"):
            discord.write(discord.dm(), text)
        controller.log.wait(FULL)
    discord.wait_posts(discord.dm(), 2)
    discord.write(discord.dm(), "three")
    assert discord.wait_posts(discord.dm(), 3) == ["one", "two", "three"]
    assert len(controller.log.find(FULL)) == 1


def test_the_images_of_missed_messages_do_not_pile_up_in_the_job(rig):
    discord, dm = rig.discord, rig.discord.dm()
    large = discord.attachment(GIF.ljust(10 * 2**20, b"\0"))
    for _ in range(30):
        discord.write(dm, "look", images=[large])
    hold = discord.hold_next(HISTORY)
    rig.start()
    with procfs.stopped(rig.controller.worker_pid("server")):
        hold.release()
        rig.controller.log.wait(FULL)
        assert 13 <= len(discord.downloads) <= 16, "128 MiB, and what was under way"
        rig.controller.crash()
