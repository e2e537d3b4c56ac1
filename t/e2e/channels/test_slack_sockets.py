"""Socket Mode: tokens, acknowledgements and reconnects."""

import contextlib
import os
import signal

import pytest

from fakes import DEADLINE
from fakes.images import png
from fakes.slack import FakeSlack
from harness.channels import inbox_entries
from harness.key_search import holders, traces


@pytest.fixture
def rig(slack_rig):
    return slack_rig


@contextlib.contextmanager
def stopped(pid):
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def catch_up(slack):
    """Returns once the Job has read all that was sent on the newest socket."""
    slack.wait_acked(slack.sockets.send("interactive", {}))


@pytest.mark.parametrize("role", ["log", "server"])
def test_nothing_is_acknowledged_before_it_is_on_disk(rig, slack, role):
    rig.start()
    with stopped(rig.controller.worker_pid(role)):
        envelope = slack.emit(slack.compose(slack.dm(), "keep this")[0])
        for _ in range(20):
            catch_up(slack)
        slack.redeliver()
        catch_up(slack)
        assert not envelope.is_acked and "keep this" not in str(inbox_entries(rig.controller))
    slack.wait_acked(envelope)
    assert "keep this" in str(inbox_entries(rig.controller))
    assert slack.wait_posts(slack.dm(), 1) == ["OK"]


def test_slack_is_not_called_until_the_controller_has_been_reached(rig, slack, sandbox):
    controller = rig.controller
    (controller.dir / "chat.id").write_text("c" * 32)
    channel = {"name": "chat", "type": "slack", "job_id_file": "chat.id"}
    controller.configure({"launcher": "external", "models": [], "channels": [channel]})
    job = sandbox.job(controller, {
        "job.type": "channel", "job.name": "chat", "job.secret_dir": "secrets/chat",
        "job.job_id_file": "chat.id",
    })
    job.log.wait("no stream to the controller")
    assert slack.connections == 0
    rig.start()

    controller.quit()
    job.log.wait("no stream to the controller", count=2)
    envelope = slack.emit(slack.compose(slack.dm(), "meanwhile")[0])
    catch_up(slack)
    assert not envelope.is_acked
    rig.start()
    slack.wait_acked(envelope)
    assert "meanwhile" in str(inbox_entries(controller))
    assert slack.calls == ["auth.test", "apps.connections.open"]


@pytest.mark.parametrize("reason", ["warning", "refresh_requested"])
def test_the_old_socket_serves_until_the_new_one_has_taken_over(rig, slack, reason):
    rig.start()
    hold = slack.hold_next("apps.connections.open", stored=True)
    old = slack.sockets.disconnect(reason)
    slack.sockets.disconnect("refresh_requested")
    hold.wait_arrived()
    assert rig.answer("old") == ["old"]
    slack.wait_acked()
    with stopped(rig.controller.worker_pid("server")):
        straddling = slack.emit(slack.compose(slack.dm(), "straddling")[0])
        hold.release()
        slack.wait_online(2)
        catch_up(slack)
    slack.wait_acked(straddling)
    assert not old.ended.is_set()
    old.close()
    old.wait_ended()
    slack.wait_posts(slack.dm(), 2)
    assert rig.answer("new", 3) == ["old", "OK", "new"]
    assert len(slack.sockets.tickets) == 2 and not rig.controller.log.find("is offline")


def test_a_message_whose_socket_broke_is_acknowledged_at_its_retry(rig, slack, provider):
    rig.start()
    with stopped(rig.controller.worker_pid("server")):
        envelope = slack.emit(slack.compose(slack.dm(), "one")[0])
        catch_up(slack)
        slack.sockets.open[0].drop()
        slack.wait_online(2)
    slack.wait_posts(slack.dm(), 1)
    assert not envelope.is_acked
    slack.redeliver()
    slack.wait_acked(envelope)
    assert rig.answer("two", 2) == ["OK", "two"] and len(provider.requests) == 2


def test_slacks_pings_are_answered(rig, slack):
    rig.start()
    slack.sockets.open[0].ping(b"there?")
    assert slack.sockets.open[0].pongs.get(timeout=DEADLINE) == b"there?"


def test_the_pause_grows_until_a_hello(rig, slack):
    slack.fail_next("auth.test", "service_unavailable", 503)
    slack.sockets.turn_away += [None, "too_many_websockets"]
    rig.start()
    slack.sockets.open[-1].drop()
    assert rig.pauses(4) == [0.25, 0.5, 1, 0.25]
    assert rig.controller.log.find("too_many_websockets")


def test_the_pause_grows_when_every_socket_ends_after_its_hello(rig, slack):
    rig.start()
    for count in range(1, 8):
        slack.wait_online(count)
        slack.sockets.greeted[-1].close(1011)
    assert rig.pauses(7) == [0.25] * 5 + [0.5, 1]


def test_a_429_sets_the_pause(rig, slack):
    slack.fail_next("apps.connections.open", "ratelimited", 429, retry_after=40)
    rig.controller.start()
    assert rig.pauses(1) == [40]


@pytest.mark.parametrize("status", [403, 404])
def test_a_proxys_refusal_does_not_end_the_connecting(rig, slack, status):
    rig.start()
    slack.block_next("apps.connections.open", status)
    slack.sockets.open[0].drop()
    slack.wait_online(2)
    assert rig.pauses(2) == [0.25, 0.5]


@pytest.mark.parametrize("method", ["auth.test", "apps.connections.open"])
def test_an_error_that_needs_no_operator_does_not_end_the_connecting(rig, slack, method):
    for error in ("accesslimited", "not_yet_invented"):
        slack.fail_next(method, error)
    rig.start()
    assert rig.pauses(2) == [0.25, 0.5]


def test_an_api_that_is_not_found_at_first_is_blamed_on_base_url(rig, slack):
    slack.block_next("auth.test", 404)
    rig.controller.start()
    rig.expect_error(r"\(HTTP status 404\); check .*base-url")
    assert not rig.controller.log.find("connecting again")


def test_link_disabled_ends_the_connecting(rig, slack):
    rig.start()
    slack.sockets.disconnect("link_disabled").wait_ended()
    rig.expect_error("Socket Mode has been switched off; switch it on")
    assert not rig.controller.log.find("connecting again")


@pytest.mark.parametrize("key, method", [
    ("bot-token", "auth.test"), ("app-token", "apps.connections.open"),
])
def test_a_revoked_token_is_a_clear_error_until_it_is_replaced(rig, slack, key, method):
    slack.revoked.add("xoxb-old")
    rig.credentials.set(key, "xoxb-old")
    rig.controller.start()
    rig.expect_error(rf"Slack refused {key} \(token_revoked\); put a valid one there")
    rig.credentials.set(key, slack.keys[key])
    # The Job finds that a second later, so a loop would have shown by then.
    slack.wait_online()
    assert rig.answer("back") == ["back"]
    assert rig.take_refusals() == [f"{method}: token_revoked"]
    assert len(rig.controller.channel_job_pids()) == 1


def test_a_reply_outlasts_a_token_that_is_revoked_while_the_agent_works(rig, slack, provider):
    rig.start()
    reply = provider.hold()
    message = slack.messages[slack.dm(), slack.write(slack.dm(), "hello")]
    slack.wait(lambda: message.reactions, "reaction")
    slack.revoked.add(slack.bot_token)
    reply.finish("kept")
    rig.expect_error(r"Slack refused bot-token \(token_revoked\)")
    slack.bot_token += "0"
    slack.tokens.append(slack.bot_token)
    rig.credentials.set("bot-token", slack.bot_token)
    assert slack.wait_posts(slack.dm(), 1) == ["kept"]
    refusals = rig.take_refusals()
    assert len(refusals) == len(set(refusals))


def test_swapped_tokens_are_named(rig, slack):
    rig.credentials.fill({"bot-token": slack.app_token, "app-token": slack.bot_token})
    rig.controller.start()
    rig.expect_error(r"not_allowed_token_type.*xoxb-\.\.\. in bot-token, xapp-\.\.\. in app-token")
    assert rig.take_refusals() == ["auth.test: not_allowed_token_type"]


def test_a_persons_token_is_refused(rig, slack):
    rig.credentials.set("bot-token", slack.user_token)
    rig.controller.start()
    rig.expect_error("bot-token is no bot's")
    assert slack.calls == ["auth.test"]


def test_a_missing_app_token_is_named(rig, slack):
    rig.credentials.set("app-token", None)
    rig.controller.start()
    rig.expect_error("app-token is missing or empty")
    assert slack.connections == 0


def test_an_app_token_without_its_scope_is_named(rig, slack):
    slack.scopes.remove("connections:write")
    rig.controller.start()
    rig.expect_error(r"\(missing_scope: connections:write\); check app-token")
    assert rig.take_refusals() == ["apps.connections.open: missing_scope"]


def test_a_socket_on_another_host_is_not_opened(rig, slack, sandbox):
    foreign = sandbox.platform(FakeSlack(host="127.0.0.2"))
    slack.socket_origin = foreign.socket_origin
    rig.controller.start()
    rig.expect_error("the socket lies on a host that is not base-url's")
    assert foreign.connections == 0 and slack.sockets.tickets[0] not in rig.controller.log.text


def test_only_the_job_holds_a_token_and_no_log_a_ticket(rig, slack, sandbox):
    origin, slack.socket_origin = slack.socket_origin, f"ws://{sandbox.free_address()}"
    slack.fail_next("auth.test", f"no {slack.bot_token} {slack.app_token}", 500)
    rig.controller.start()
    rig.pauses(2)
    slack.socket_origin = origin
    slack.wait_online()
    slack.write(slack.dm(), "look", images=[png()])
    slack.wait_posts(slack.dm(), 1)
    for token in (slack.bot_token, slack.app_token):
        assert holders(rig.controller, token) == ["memory of tightbeam: channel job chat"]
    assert slack.sockets.tickets
    for ticket in slack.sockets.tickets:
        assert traces(rig.controller.log.text, rig.controller.dir, ticket) == []
