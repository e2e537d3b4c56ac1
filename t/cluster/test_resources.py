"""Models, channels and Secrets that come, change and go under a running controller."""

import contextlib

import grpc
import pytest

from fakes.discord import FakeDiscord
from fakes.slack import FakeSlack

from .installation import channel, is_unfinished, model, name_of, of_model, secret
from .network import NODE
from .tool import eventually


def test_a_name_of_200_characters_with_dots_works(tightbeam, keys):
    name = ("long.name-" * 20)[:-1] + "x"
    assert len(name) == 200
    tightbeam.apply(secret("long", keys), model(name, "long"))
    assert tightbeam.agent.ask("hi", model=name, conversation="long") == "OK"


def test_a_rotated_secret_is_used_by_the_same_pod(tightbeam, provider, keys):
    def ask():
        return tightbeam.agent.start("hi", model="rotated", conversation="rotated").ending()

    tightbeam.apply(secret("rotated", keys), model("rotated", "rotated"))
    assert ask().HasField("complete")
    before = tightbeam.only("pods", of_model("rotated"))

    provider.api_key = "sk-the-new-key"
    assert ask().error.code == 401
    tightbeam.apply(secret("rotated", keys | {"api-key": provider.api_key}))

    def is_accepted():
        # A change to the pod makes the kubelet refresh its volumes now, not within a minute.
        touch = f"touched={len(provider.refusals)}"
        tightbeam.namespace.kubectl("annotate", "--overwrite", "pod", name_of(before), touch)
        return ask().HasField("complete")

    eventually(is_accepted, "the provider gets the new key")
    assert provider.last.headers["x-api-key"] == "sk-the-new-key"
    assert {refusal.status for refusal in provider.refusals} == {401}
    provider.refusals.clear()
    after = tightbeam.only("pods", of_model("rotated"))
    assert after["metadata"]["uid"] == before["metadata"]["uid"]
    assert after["status"]["containerStatuses"][0]["restartCount"] == 0


def test_a_changed_model_gets_a_new_job_and_a_deleted_one_loses_it(tightbeam, provider, keys):
    agent, selector = tightbeam.agent, of_model("changing")
    tightbeam.apply(secret("changing", keys), model("changing", "changing", maxTokens=100))
    reply = provider.hold("Hel")
    running = agent.start("hi", model="changing", conversation="before")
    assert running.next_delta() == "Hel"
    (old,) = tightbeam.names("jobs", selector)

    tightbeam.apply(model("changing", "changing", maxTokens=200, description="Changed"))
    assert agent.ask("hi", model="changing", conversation="after") == "OK"
    assert [request.body["max_tokens"] for request in provider.requests] == [100, 200]
    (new,) = set(tightbeam.names("jobs", selector)) - {old}

    reply.finish("lo")
    assert running.text() == "Hello"
    eventually(lambda: tightbeam.names("jobs", selector) == [new], "the old Job is gone")
    assert name_of(tightbeam.only("pods", selector)).startswith(new)

    tightbeam.namespace.kubectl("delete", "tbm", "changing")
    tightbeam.wait_no_job(selector)
    assert "changing" not in tightbeam.catalog()
    refusal = agent.start("hi", model="changing").status()
    assert refusal.code() == grpc.StatusCode.FAILED_PRECONDITION


def most_at_once(job_events):
    """How many unfinished Jobs there ever were at one time."""
    live, most = {}, 0
    for event in job_events:
        job = event["object"]
        live[name_of(job)] = event["type"] != "DELETED" and is_unfinished(job)
        most = max(most, sum(live.values()))
    return most


def test_a_channel_has_exactly_one_job(tightbeam):
    selector = "tightbeam.dev/channel=bot"
    job_events = tightbeam.namespace.watch("jobs", selector)
    tightbeam.apply(channel("bot", "absent", type="discord"))
    (pod,) = eventually(lambda: tightbeam.namespace.items("pods", selector), "there is a pod")
    first = pod["metadata"]["labels"]["job-name"]
    assert first.startswith("tightbeam-channel-bot-")
    assert pod["spec"]["containers"][0]["image"].startswith("tightbeam-channel-job:")
    tightbeam.wait_log('channel "bot": .*bot-token is missing')

    tightbeam.namespace.kubectl("delete", "job", first)
    eventually(lambda: set(tightbeam.names("jobs", selector)) - {first}, "the Job is replaced")

    tightbeam.namespace.kubectl("delete", "tbc", "bot")
    eventually(
        lambda: not any(map(is_unfinished, tightbeam.namespace.items("jobs", selector))),
        "the channel's Jobs have ended",
    )
    assert most_at_once(job_events()) == 1


@pytest.mark.parametrize("fake, address", [
    (FakeDiscord, "gateway_url"), (FakeSlack, "socket_origin"),
], ids=["discord", "slack"])
def test_a_message_on_a_channel_gets_the_models_answer(
    site, tightbeam, authority, provider, keys, fake, address
):
    with contextlib.closing(fake(authority.server_context())) as chat:
        name, secret_name = chat.name, f"{chat.name}-bot"
        setattr(chat, address, getattr(chat, address).replace("127.0.0.1", NODE))
        bot = chat.keys | {"base-url": site.network.expose(chat.keys["base-url"])}
        tightbeam.apply(
            secret(name, keys), model(name, name), secret(secret_name, bot),
            channel(name, secret_name, type=name, targetModel=name, allowFrom=[chat.user()]),
        )
        tightbeam.wait_log(f'channel "{name}" is online')
        provider.reply("Hello, Ann")
        chat.write(chat.dm(), "I am Ann")
        assert eventually(lambda: chat.posts(chat.dm()), "there is a reply") == ["Hello, Ann"]
        assert provider.last.dialogue == [("user", "I am Ann")]

        pod = name_of(tightbeam.only("pods", f"tightbeam.dev/channel={name}"))
        logs = tightbeam.log() + tightbeam.log(pod)
        assert not any(token in logs for token in chat.tokens)
        tightbeam.namespace.kubectl("delete", "tbc", name)
        assert chat.refusals == []
