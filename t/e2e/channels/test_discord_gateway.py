"""Discord's gateway: sessions, heartbeats, close codes, and the WebSocket beneath them."""

import json
import os
import secrets
import signal
import time

import pytest

from fakes import DEADLINE, discord_rules
from fakes.discord import GATEWAY, FakeDiscord
from harness.discord_rig import RECONNECTING, Rig
from harness.waiting import becomes_true


def start_job_alone(sandbox):
    """The controller, which launches no Jobs, is not yet started."""
    discord = sandbox.platform(FakeDiscord())
    controller = sandbox.external_controller(changes={"channels": [
        {"name": "chat", "type": "discord", "job_id_file": "chat.id"},
    ]})
    (controller.dir / "chat.id").write_text(secrets.token_hex(16))
    controller.credentials("chat").fill(discord.keys)
    return discord, controller, sandbox.job(controller, {
        "job.type": "channel", "job.name": "chat", "job.secret_dir": "secrets/chat",
        "job.job_id_file": "chat.id",
    })


def test_every_way_to_a_new_session(sandbox):
    """Each of these waits for seconds, so they run side by side."""
    closed = Rig(sandbox, resume_closes=[4000] * 99).start()
    cut_off = Rig(sandbox, resume_closes=[4000] * 4).start()
    cut_off.discord.fail_next(GATEWAY, 404, b"<html>A proxy's page</html>")
    for rig in (closed, cut_off):
        rig.link.close(4000)
    cut_off.link.socket.wait_ended()
    cut_off.discord.write(cut_off.discord.dm(), "only a resume can bring this")

    orphaned, controller, _ = start_job_alone(sandbox)
    controller.start().wait_online()
    controller.quit()
    orphaned.wait_online().invalidate()

    endings = [
        lambda rig, code=code: rig.link.close(code) for code in (4003, 4007, 4009)
    ] + [lambda rig: rig.link.invalidate()]
    ended = [Rig(sandbox).start() for _ in endings]
    for rig, end in zip(ended, endings):
        assert rig.ask(rig.discord.dm(), "before") == "before"
        end(rig)
        rig.link.socket.wait_ended()
        rig.discord.write(rig.discord.dm(), "between")
    foreign = Rig(sandbox, resume_url="ws://localhost:%s" % sandbox.free_address().split(":")[1])
    foreign.start().link.close(4000)

    for rig in ended:
        assert rig.discord.wait_posts(rig.discord.dm(), 2) == ["before", "between"]
    for rig in (*ended, foreign):
        rig.discord.wait_online(2)
        # One that came within 5 s of the first would have had op 9, and be a third.
        assert rig.discord.greetings == ["identify"] * 2
        assert len(rig.discord.answered(GATEWAY)) == 2
        assert len(rig.delays()) == 1
    assert max(rig.delays()[0] for rig in ended) > 0.25, "the log must give the real wait"

    closed.discord.wait_online(2)
    assert closed.discord.greetings == ["identify", *["resume"] * 4, "identify"]
    assert closed.delays() == [0.25, 0.5, 1, 2, 4]
    assert closed.ask(closed.discord.dm(), "back") == "back"

    # Where the API fails too, it is no fault of the session's.
    assert cut_off.discord.wait_posts(cut_off.discord.dm(), 1) == ["only a resume can bring this"]
    assert cut_off.discord.greetings == ["identify", *["resume"] * 5]

    # Its 5 s are long over, but nobody could have taken its messages.
    assert orphaned.greetings == ["identify"]
    controller.start()
    orphaned.wait_online(2)


def test_it_asks_for_no_privileged_intent_and_ends_its_session_at_an_exit(sandbox):
    rig = Rig(sandbox).start()
    assert rig.link.session.intents == discord_rules.GUILD_MESSAGES | discord_rules.DIRECT_MESSAGES
    rig.stop()
    assert rig.link.socket.wait_ended() == 1000


BREAKS = {
    "op 7": lambda link: link.send(7),
    "op 9, resumable": lambda link: link.invalidate(may_resume=True),
    "lost": lambda link: link.socket.drop(),
    "frame past the limit": lambda link: link.socket.send_bytes(
        b"\x81\x7f" + (16 * 2**20 + 1).to_bytes(8, "big")),
    **{code: lambda link, code=code: link.close(code) for code in (1001, 4000, 4008)},
}


@pytest.mark.parametrize("how", BREAKS)
def test_a_broken_connection_is_resumed_and_nothing_is_lost_or_repeated(sandbox, how):
    rig = Rig(sandbox).start()
    discord, chat = rig.discord, rig.discord.dm()
    assert rig.ask(chat, "before") == "before"
    BREAKS[how](rig.link)
    rig.link.socket.wait_ended()
    discord.write(discord.dm(1), "between")
    assert discord.wait_posts(discord.dm(1), 1) == ["between"]
    assert rig.ask(chat, "after") == "after"
    assert discord.greetings == ["identify", "resume"] and rig.delays() == [0.25]


def test_a_resume_that_works_resets_the_backoff(sandbox):
    rig = Rig(sandbox, resume_closes=[4000]).start()
    rig.link.close(4000)
    rig.discord.wait_online(2).close(4000)
    rig.controller.log.wait(RECONNECTING, count=3)
    assert rig.delays() == [0.25, 0.5, 0.25]


def test_heartbeats_carry_the_sequence_and_a_missing_ack_leads_to_a_resume(sandbox):
    rig = Rig(sandbox, heartbeat_interval=0.3).start()
    discord, link = rig.discord, rig.link
    discord.write(discord.room(), "not for the bot", mention=False)
    discord.wait(lambda: link.beats.count(2) >= 2)
    with discord.changed:
        link.acknowledges, discord.heartbeat_interval, count = False, 41.25, len(link.beats)
    discord.wait_online(2)
    assert len(link.beats) == count + 1 and discord.greetings == ["identify", "resume"]
    rig.controller.log.wait("the gateway did not answer a heartbeat")


def test_a_heartbeat_is_sent_on_request_and_a_ping_is_answered(sandbox):
    rig = Rig(sandbox, heartbeat_interval=300).start()
    for _ in range(2):
        rig.link.send(1)
    rig.link.socket.ping(b"there?")
    rig.discord.wait(lambda: rig.link.beats.count(1) >= 2)
    assert rig.link.socket.pongs.get(timeout=DEADLINE) == b"there?"


@pytest.mark.parametrize("code, cause", [
    (4004, "Discord refused the bot's token"), (4011, "Discord wants this bot sharded"),
    (4014, "Discord refused the API's version or the bot's intents"),
])
def test_a_fatal_close_code_is_reported_and_not_tried_again(sandbox, code, cause):
    rig = Rig(sandbox, identify_closes=[code])
    rig.controller.start()
    rig.expect_error(rf"{cause} \(close code {code}\)")
    rig.stop()
    assert rig.discord.greetings == ["identify"] and rig.delays() == []


def test_a_fatal_close_may_meet_a_heartbeat_that_is_due(sandbox):
    rig = Rig(sandbox, heartbeat_interval=0.3).start()
    [pid] = rig.controller.channel_job_pids()
    os.kill(pid, signal.SIGSTOP)
    due = time.monotonic() + rig.discord.heartbeat_interval
    rig.link.send(11)
    rig.link.close(4004)
    becomes_true(lambda: time.monotonic() > due)  # No event tells of a stopped process's timer.
    os.kill(pid, signal.SIGCONT)
    rig.expect_error("Discord refused the bot's token")
    assert rig.controller.channel_job_pids() == [pid] and rig.delays() == []


def test_a_revoked_token_is_tried_once_and_a_new_one_is_taken_up(sandbox):
    rig = Rig(sandbox)
    token = rig.discord.rotate_token()
    rig.controller.start()
    rig.expect_error(r"Discord refused the bot's token \(401\); put a new one in bot-token")
    rig.credentials.set("bot-token", token)
    rig.discord.wait_online()
    assert rig.ask(rig.discord.dm(), "hi") == "hi"
    assert rig.take_refusals() == [401] and len(rig.controller.channel_job_pids()) == 1


def test_no_session_is_started_while_the_daily_limit_is_nearly_spent(sandbox):
    rig = Rig(sandbox, starts_left=9, starts_reset_after=0.6)
    discord = rig.discord
    rig.controller.start().log.wait("warn channel-job: the bot has nearly spent its daily sessions")
    with discord.changed:
        assert discord.links == []
        discord.starts_left = 1000
    discord.wait_online()
    first, second = discord.answered(GATEWAY)[:2]
    assert rig.delays()[0] == 0.6 and second.time - first.time > 0.59


def test_a_failing_api_is_asked_with_backoff_or_as_it_says(sandbox):
    rig = Rig(sandbox)
    rig.discord.fail_next(GATEWAY, 502, b"<html>Bad Gateway</html>")
    rig.discord.limit_next(GATEWAY, 0.6)
    assert rig.start().delays() == [0.25, 0.6]


def test_no_identify_is_spent_before_the_controller_is_reached(sandbox):
    discord, controller, job = start_job_alone(sandbox)
    job.log.wait("no stream to the controller")
    controller.credentials("chat").set("bot-token", discord.rotate_token())
    job.log.wait("the credential directory has changed")
    assert discord.connections == 0
    controller.start()
    discord.wait_online()
    assert discord.greetings == ["identify"]


def test_a_gateway_may_be_on_another_port(sandbox):
    other = sandbox.platform(FakeDiscord())
    rig = Rig(sandbox, gateway_url=other.gateway_url)
    other.token = rig.discord.token
    rig.controller.start().wait_online()
    assert other.greetings == ["identify"]


def test_a_gateway_on_another_host_gets_no_connection(sandbox):
    other = sandbox.platform(FakeDiscord())
    rig = Rig(sandbox, gateway_url=f"ws://localhost:{other.port}")
    rig.controller.start()
    rig.expect_error("the gateway lies on a host that is not base-url's")
    assert other.connections == 0


def test_a_gateway_without_tls_gets_no_connection_if_the_api_has_it(sandbox, authority):
    other = sandbox.platform(FakeDiscord())
    rig = Rig(sandbox, tls=authority, gateway_url=other.gateway_url)
    rig.controller.start()
    rig.expect_error("the gateway lies on a host that is not base-url's")
    assert other.connections == 0


def test_a_gateway_with_an_unknown_certificate_gets_no_token(sandbox, authority, other_authority):
    other = sandbox.platform(FakeDiscord(other_authority.server_context()))
    rig = Rig(sandbox, tls=authority, gateway_url=other.gateway_url)
    rig.controller.start().log.wait("certificate.*; connecting again")
    assert other.connections > 0 and other.links == []


@pytest.mark.parametrize("way", ["ws", "wss", "proxy"])
def test_fragmented_large_and_odd_frames(sandbox, authority, way):
    rig = Rig(sandbox, tls=None if way == "ws" else authority)
    discord, chat, proxy = rig.discord, rig.discord.dm(), sandbox.proxy(rig.discord)
    link = rig.start({"HTTPS_PROXY": proxy.url} if way == "proxy" else None).link

    link.fragment_size = 7
    assert rig.ask(chat, "in pieces é🟥") == "in pieces é🟥"
    link.fragment_size = None
    assert rig.ask(chat, "large", padding="x" * 3 * 2**20) == "large"
    for text in ("", "{", "[]", json.dumps({"op": 99}), json.dumps({"op": 0, "t": 1, "d": []}),
                 json.dumps({"op": 0, "t": "MESSAGE_CREATE", "d": {"channel_id": chat}})):
        link.socket.send(text)
    assert rig.ask(chat, "still here") == "still here"

    assert discord.greetings == ["identify"]
    assert len(proxy.tunnels) == (discord.connections if way == "proxy" else 0)
    assert discord.token.encode() not in proxy.seen


def test_base_url_may_lack_the_version_but_must_be_the_api(sandbox):
    rig = Rig(sandbox)
    rig.credentials.set("base-url", rig.discord.origin)
    rig.controller.start()
    rig.expect_error(r".*404.*; set base-url to the API's root")
    rig.credentials.set("base-url", rig.discord.origin + "/api/")
    rig.discord.wait_online()
    assert rig.ask(rig.discord.dm(), "hi") == "hi"
