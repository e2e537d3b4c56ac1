"""Each channel has exactly one Job."""

import signal

import grpc
import pytest

from fakes.kubernetes_store import CHANNELS, JOBS, name_of
from fakes.script import HttpError
from harness.kubernetes import ABSENT_IMAGE, expected_job, variables

NO_TOKEN = 'error server: channel "chat": .*bot-token is missing'


def test_a_channel_has_a_job_with_exactly_this_spec_until_it_is_deleted(cluster):
    cluster.start()
    with cluster.changing():
        cluster.apply_channel("chat", targetModel="main", allowFrom=["U1", "x" * 64])
    job = cluster.wait_created()
    [request] = cluster.api.requests(JOBS, "create")
    assert request.body == expected_job(cluster, job, "channel", "chat", ABSENT_IMAGE, "bot")
    cluster.store.remove(CHANNELS, "chat")
    cluster.wait_deleted(job)
    assert len(cluster.created()) == 1


def test_a_channel_and_a_model_of_one_name_are_kept_apart(cluster):
    cluster.apply_channel("main")
    agent = cluster.start()
    job = cluster.wait_created()
    stand_in = cluster.controller.stand_in_job(job_id=variables(job)["TIGHTBEAM_JOB_ID"])
    assert stand_in.ask_for_turn().code() == grpc.StatusCode.PERMISSION_DENIED
    assert agent.ask("one") == "OK"
    cluster.store.remove(CHANNELS, "main")
    cluster.wait_deleted(job)
    assert agent.ask("two") == "OK" and len(cluster.created()) == 2


@pytest.mark.parametrize("change", [{"secretName": "other"}, {"allowFrom": []}], ids=str)
def test_a_changed_channel_gets_its_new_job_only_once_the_old_one_is_gone(cluster, change):
    cluster.apply_channel("chat")
    agent = cluster.start()
    old = cluster.wait_created()
    with cluster.kubelet.paused():
        cluster.apply_channel("chat", **change)
        cluster.controller.log.wait(f"info launcher: deleted Job {name_of(old)}")
        # The launcher has had every chance once it has started a Job that was asked for later.
        turn = agent.start("hi")
        assert name_of(cluster.wait_created(2)).startswith("tightbeam-llm-")
    assert name_of(cluster.wait_created(3)).startswith("tightbeam-channel-chat-")
    assert turn.text() == "OK"


def test_a_job_deleted_by_someone_else_is_replaced(cluster):
    cluster.apply_channel("chat")
    cluster.start()
    cluster.controller.log.wait("info launcher: created Job")
    cluster.delete_job(cluster.wait_created())
    new = cluster.wait_created(2)
    assert cluster.jobs() == [name_of(new)]


def test_a_job_that_keeps_failing_is_replaced_ever_more_slowly(cluster):
    cluster.apply_channel("chat", image=None)
    cluster.start()
    log = cluster.controller.log
    log.allow(NO_TOKEN)
    pattern = r'channel "chat".* in ([\d.]+) s'
    for count in (1, 2):
        log.wait(NO_TOKEN, count=count)
        cluster.pod(cluster.wait_created(count)).process.signal(signal.SIGKILL)
        log.wait(pattern, count=count)
    assert [float(match[1]) for match in log.find(pattern)] == [1, 2]
    assert len(cluster.created()) == 2 and not cluster.api.requests(JOBS, "delete")


def test_a_job_waits_for_its_secret_and_outlives_the_controller(cluster, platform):
    cluster.apply_channel("chat", type=platform.name, image=None, targetModel="main")
    cluster.start()
    cluster.controller.log.expect(NO_TOKEN)
    cluster.kubelet.set_secret("bot", platform.keys)
    cluster.controller.wait_online()
    platform.write(platform.dm(), "one")
    platform.wait_posts(platform.dm(), 1)
    cluster.controller.quit()
    platform.write(platform.dm(), "two")
    cluster.start()
    assert platform.wait_posts(platform.dm(), 2) == ["OK", "OK"]
    assert sum("-channel-" in name_of(job) for job in cluster.created()) == 1


def test_a_refused_create_is_reported_and_tried_again(cluster):
    cluster.api.script("create", JOBS, HttpError(403, "over quota"))
    cluster.apply_channel("chat")
    cluster.start()
    cluster.controller.log.expect("over quota")
    cluster.wait_created()
    assert len(cluster.api.requests(JOBS, "create")) == 2


UNUSABLE = [
    ({"type": "irc"}, "type"),
    ({"type": None}, "type"),
    ({"secretName": None}, "secretName"),
    ({"image": None}, "image"),
    ({"targetModel": "x" * 254}, "targetModel"),
    ({"allowFrom": "U1"}, "allowFrom"),
    ({"allowFrom": ["a,b"]}, "allowFrom"),
    ({"allowFrom": [""]}, "allowFrom"),
    ({"allowFrom": ["x" * 65]}, "allowFrom"),
    ({"allowFrom": ["U1"] * 257}, "allowFrom"),
]


def test_an_unusable_channel_is_reported_and_gets_no_job(cluster):
    for number, (fields, _) in enumerate(UNUSABLE):
        cluster.apply_channel(f"bad{number}", **fields)
    cluster.apply_channel("good", type="slack", allowFrom=[f"{i:064}" for i in range(256)])
    agent = cluster.start({"kubernetes.channel_job_image": None})
    for number, (_, word) in enumerate(UNUSABLE):
        cluster.controller.log.expect(f'error watch: .*"bad{number}".*{word}')
    cluster.wait_created()
    agent.ask("hi")
    assert [name.rpartition("-")[0] for name in cluster.jobs()] == [
        "tightbeam-channel-good", "tightbeam-llm-main",
    ]


def test_a_job_that_the_watch_has_not_shown_yet_is_not_doubled(cluster):
    gate = cluster.api.gate("watch", JOBS)
    cluster.apply_channel("chat")
    agent = cluster.start()
    cluster.controller.log.wait("info launcher: created Job")
    with cluster.changing():
        cluster.apply_channel("chat", secretName="other")
    assert agent.ask("hi") == "OK"  # Its Job was asked for after the channel's second.
    old, second = cluster.created()[:2]
    assert name_of(second).startswith("tightbeam-llm-")
    cluster.wait_deleted(old)
    gate.open()
    assert name_of(cluster.wait_created(3)).startswith("tightbeam-channel-chat-")
