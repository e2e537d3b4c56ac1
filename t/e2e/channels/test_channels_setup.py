"""A channel's settings, its credential directory, its launchers and its file."""

import re
import secrets

import pytest

from fakes.images import png
from harness import ROOT, figures, procfs
from harness.channels import channel, inbox, wait_settled, write_inbox
from harness.contract import pb, text_of
from harness.stand_in_channel import StandInChannel, controller_with_channel
from harness.waiting import becomes_true

OTHER_TYPE = {"discord": "slack", "slack": "discord"}
WRONG_TYPE = 'error server: channel "chat" has the type .* credential is for another platform'


def exchange(platform, count=1):
    platform.write(platform.dm(), "hi")
    assert platform.wait_posts(platform.dm(), count) == ["OK"] * count


def start_external(sandbox, platform, provider, **fields):
    """Returns a controller that launches nothing, and the Job of its channel."""
    entry = channel(platform, secret_dir=None, job_id_file="chat.id", **fields)
    controller = sandbox.external_controller(provider, {"channels": [entry]})
    controller.credentials("chat").fill(platform.keys)
    (controller.dir / "chat.id").write_text(secrets.token_hex(16))
    sandbox.job(controller.start())
    return controller, sandbox.job(controller, {
        "job.type": "channel", "job.name": "chat",
        "job.secret_dir": "secrets/chat", "job.job_id_file": "chat.id",
    })


def test_an_external_job_outlives_its_controller_and_doubles_nothing(sandbox, platform, provider):
    controller, job = start_external(sandbox, platform, provider)
    controller.wait_online()
    post = platform.hold_next_post(stored=True)
    platform.write(platform.dm(), "one")
    post.wait_arrived()
    controller.crash()
    post.release()
    provider.reply("TWO")
    platform.write(platform.dm(), "two")
    controller.start()
    platform.wait_posts(platform.dm(), 2)
    wait_settled(controller)
    assert platform.posts(platform.dm()) == ["OK", "TWO"] and job.running


def test_an_external_job_goes_on_once_the_channels_type_is_mended(sandbox, platform, provider):
    controller, job = start_external(sandbox, platform, provider, type=OTHER_TYPE[platform.name])
    controller.log.expect(WRONG_TYPE)
    job.log.wait("warn channel-job: .* has the type")
    assert platform.connections == 0
    controller.reload({"channels.0.type": platform.name})
    controller.wait_online()
    exchange(platform)


def test_a_wrong_type_is_reported_once_and_spends_nothing(sandbox, platform, provider):
    controller = sandbox.chat_controller(platform, provider, type=OTHER_TYPE[platform.name])
    controller.start().log.expect(WRONG_TYPE)
    assert platform.connections == 0 and not figures.status(controller)["channels"][0]["online"]
    controller.reload({"channels.0.type": platform.name})
    controller.wait_online()
    exchange(platform)
    assert len(controller.log.find(WRONG_TYPE)) == 1


def test_a_bad_credential_directory_is_mended_in_place(sandbox, platform, provider):
    controller = sandbox.chat_controller(platform, provider)
    controller.credentials("chat").set("bot-token", None)
    controller.start().log.expect('error server: channel "chat": .*bot-token is missing or empty; ')
    assert platform.connections == 0
    controller.credentials("chat").fill(platform.keys)
    controller.wait_online()
    exchange(platform)
    assert len(controller.channel_job_pids()) == 1


def test_a_reload_adds_changes_and_removes_a_channel(sandbox, platform, provider):
    controller = sandbox.chat_controller(platform, provider, {"channels": []}).start()
    controller.reload({"channels": [channel(platform)]})
    controller.log.wait('warn server: channel "chat" takes messages from anyone; set allow_from')
    controller.wait_online()
    controller.reload({"models.0.description": "Not the channel"})
    reply = provider.hold()
    platform.write(platform.dm(), "hi")
    reply.wait_request()
    [first] = controller.channel_job_pids()

    controller.reload({"channels.0.allow_from": [platform.user()]})
    reply.finish("OK")
    platform.wait_online(2)
    platform.write(platform.dm(1), "A stranger by now")
    exchange(platform, 2)
    wait_settled(controller)
    assert len(provider.requests) == 2 and becomes_true(lambda: not procfs.is_alive(first))

    reply = provider.hold()
    platform.write(platform.dm(), "hi")
    reply.wait_request()
    controller.reload({"channels": []})
    assert becomes_true(lambda: not procfs.is_alive(controller.channel_job_pids()[1]))
    reply.finish("Kept")
    assert becomes_true(lambda: inbox(controller, "reply"))
    controller.reload({"channels": [channel(platform)]})
    assert platform.wait_posts(platform.dm(), 3) == ["OK", "OK", "Kept"]


def test_messages_wait_until_the_channel_has_a_target_model(sandbox, platform, provider):
    controller = sandbox.chat_controller(platform, provider, target_model=None).start()
    controller.wait_online()
    platform.write(platform.dm(), "hi")
    assert becomes_true(lambda: inbox(controller, "message"))
    assert not inbox(controller, "progress")
    controller.reload({"channels.0.target_model": "main"})
    assert platform.wait_posts(platform.dm(), 1) == ["OK"]


GOOD = {"name": "chat", "type": "slack", "secret_dir": "secrets/chat"}
MISTAKES = {
    "no name": ([{"type": "slack", "secret_dir": "x"}], "name"),
    "no type": ([{"name": "chat", "secret_dir": "x"}], "type"),
    "no directory": ([{"name": "chat", "type": "slack"}], "secret_dir"),
    "twins": ([GOOD, GOOD], "two channels"),
    "name": ([GOOD | {"name": "a b"}], "name"),
    "type": ([GOOD | {"type": "irc"}], '"discord"'),
    "model": ([GOOD | {"target_model": "absent"}], "absent"),
    "spelling": ([GOOD | {"allow_form": []}], "allow_from"),
    "one person": ([GOOD | {"allow_from": "U1"}], "list"),
    "a number": ([GOOD | {"allow_from": [12345]}], "quotes"),
    "a handle": ([GOOD | {"allow_from": ["@ann"]}], "not names"),
    "a crowd": ([GOOD | {"allow_from": ["U1"] * 257}], "256"),
}


@pytest.mark.parametrize("channels, word", MISTAKES.values(), ids=MISTAKES)
def test_a_bad_setting_is_reported_with_line_cause_and_remedy(sandbox, channels, word):
    done = sandbox.controller(changes={"channels": channels}).command("-t")
    assert done.returncode != 0 and word in done.stderr
    assert re.search(r"tightbeam\.conf:\d+: .+; .+", done.stderr), done.stderr


def test_an_inbox_of_the_first_format_opens_whole(sandbox):
    """The test plays the Job, since the sample's chat is on no platform."""
    controller = controller_with_channel(sandbox)
    controller.configure({"channels.0.type": "discord"})
    write_inbox(controller, (ROOT / "t/samples/v1/inbox.jsonl").read_text().splitlines(True))
    stored = inbox(controller)
    kinds = {key.partition("/")[0] for key in stored}
    assert kinds == {"agent", "chat", "message", "progress", "reply", "seen"}
    agent = controller.start().agent()
    assert becomes_true(lambda: figures.status(controller)["channels"][0]["replies"]["unsent"])

    job = StandInChannel(agent)
    job.offer(channel_type="discord")
    [known] = job.take("welcome").last
    assert (known.chat, known.message_id) == ("1585866324729397249", "1585866325471789058")
    reply = job.take("send_message", chat=known.chat, message_id="1585866325471789057")
    assert text_of(reply) == "Looking" and f"reply/{reply.id}" in stored
    job.write("Hello", chat=known.chat, message_id="1585866324729397250")  # It is over.
    assert inbox(controller) == stored

    messages = agent.method("Subscribe")(pb.SubscribeRequest(), timeout=agent.deadline)
    first = next(messages)
    assert (text_of(first), first.content[1].image.data) == ("What is this, é?", png())
    assert (first.sender, f"message/{first.id}" in stored) == ("1585866324729397248", True)
    assert becomes_true(lambda: inbox(controller)[f"progress/{first.id}"]["deliveries"] == 2)
    assert inbox(controller)[f"progress/{first.id}"]["replied_turn"] == 2
    agent.ask(finish=True)
    assert text_of(next(messages)) == "And then?"
    assert inbox(controller, "agent") == {"agent/subscribed": stored["agent/subscribed"]}
