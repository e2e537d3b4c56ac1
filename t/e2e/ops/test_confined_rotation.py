"""Credentials change under a confined process. Where its grant cannot follow, it is replaced."""

import contextlib
import os
import shutil
import signal

import pytest

from fakes.collector import FakeCollector
from fakes.script import ToolCall
from harness.channels import wait_settled
from harness.mcp_rig import Rig
from harness.socket_client import user
from harness.waiting import becomes_true

pytestmark = pytest.mark.usefixtures("landlock")

MAKING_WAY = "making way for a new process"


def replace(path, text):
    path.with_name("next").write_text(text)
    path.with_name("next").rename(path)


def replace_directory(path):
    shutil.copytree(path, path.with_name("next"))
    shutil.rmtree(path)
    path.with_name("next").rename(path)


def by_rename(directory, key):
    replace(directory / "api-key", key)


def as_the_kubelet_does(directory, key):
    version = directory / f"..2027_{key}"
    version.mkdir()
    (version / "api-key").write_text(key)
    (directory / "..data_tmp").symlink_to(version.name)
    (directory / "..data_tmp").rename(directory / "..data")
    (directory / "api-key").unlink()
    (directory / "api-key").symlink_to("..data/api-key")


def behind_a_link(directory, key):
    replace(directory.with_name("vault"), key)
    (directory / "api-key").unlink()
    (directory / "api-key").symlink_to(directory.with_name("vault"))


def with_the_directory(directory, key):
    replace_directory(directory)
    (directory / "api-key").write_text(key)


@pytest.mark.parametrize("launcher", ["process", "external"])
@pytest.mark.parametrize("rotate, replacements", [
    (by_rename, 0), (as_the_kubelet_does, 0), (behind_a_link, 2), (with_the_directory, 2),
])
def test_a_new_key_serves_the_next_turn_while_an_open_one_goes_on(
    sandbox, provider, launcher, rotate, replacements
):
    is_external = launcher == "external"
    controller = (sandbox.external_controller if is_external else sandbox.controller)(provider)
    agent = controller.start().agent()
    log = sandbox.job(controller).log if is_external else controller.log
    held = provider.hold("Hel")
    turn = agent.start("long", conversation="long")
    assert turn.next_delta() == "Hel"
    for number in range(2):
        provider.api_key = f"sk-{number}-0123456789abcdef"
        rotate(controller.credentials().path, provider.api_key)
        turns = [agent.start("hi", conversation=f"c{each}") for each in range(4)]
        assert [each.text() for each in turns] == ["OK"] * 4
    held.finish("lo")
    assert turn.text() == "Hello"
    assert len(provider.requests) == 9 and len(log.find(MAKING_WAY)) == replacements


def test_a_directory_that_is_missing_at_the_start_is_found_later(sandbox, provider):
    controller = sandbox.controller(provider)
    shutil.rmtree(controller.credentials().path)
    agent = controller.start().agent()
    controller.log.allow("is missing, as is its directory")
    assert "is missing" in agent.start("hi").error().message
    controller.credentials().point_at(provider)
    assert agent.ask("hi") == "OK"


@pytest.mark.parametrize("number, status", [(signal.SIGTERM, 0), (signal.SIGKILL, -9)])
def test_an_external_jobs_successor_ends_with_the_first_process(sandbox, provider, number, status):
    controller = sandbox.external_controller(provider).start()
    job, agent = sandbox.job(controller), controller.agent()
    assert agent.ask("hi") == "OK"
    replace_directory(controller.credentials().path)
    assert agent.ask("hi") == "OK" and job.log.find(MAKING_WAY)
    os.kill(job.pid, number)
    assert job.wait() == status


def test_a_successor_finishes_its_turn_when_the_first_process_is_told_to_stop(sandbox, provider):
    controller = sandbox.external_controller(provider).start()
    job, agent = sandbox.job(controller), controller.agent()
    assert agent.ask("hi") == "OK"
    replace_directory(controller.credentials().path)
    held = provider.hold("Wait")
    turn = agent.start("hi")
    assert becomes_true(lambda: len(provider.requests) == 2) and job.log.find(MAKING_WAY)
    os.kill(job.pid, signal.SIGTERM)
    held.finish(" for it")
    assert turn.text() == "Wait for it" and job.wait() == 0


@pytest.mark.parametrize("platform", ["discord"], indirect=True)
def test_a_channel_goes_on_in_a_directory_that_was_replaced(chatting, platform):
    mark = chatting.log.mark()
    replace_directory(chatting.credentials("chat").path)
    chatting.log.wait(MAKING_WAY)
    chatting.wait_online(since=mark)
    platform.write(platform.dm(), "hi")
    assert platform.wait_posts(platform.dm(), 1) == ["OK"]
    wait_settled(chatting)
    assert len(chatting.channel_job_pids()) == 2 and not chatting.log.find("warn .*Job")


def test_the_mcp_worker_gives_a_list_or_a_call_to_its_successor(sandbox, provider):
    rig = Rig(sandbox, provider, a=sandbox.mcp("json", "work")).start()
    expected = rig.call("work")
    replace_directory(rig.daemon.mcp_dir)
    assert rig.offered() == ["local", "work"]

    held = provider.hold("Wait")
    rig.runtime.start_turn(user("go"))
    assert becomes_true(lambda: len(provider.requests) == 4)
    replace_directory(rig.daemon.mcp_dir)
    held.finish(ToolCall("work", {}))
    assert rig.runtime.reply().result["stop_reason"] == "end_turn"
    assert rig.results() == [expected[0]] * 2 and not expected[1]
    assert len(rig.daemon.log.find(MAKING_WAY)) == 2


def test_the_trace_worker_gives_its_spans_to_its_successor(sandbox, provider):
    with contextlib.closing(FakeCollector()) as collector:
        tracing = {"tracing.otlp_url": collector.url, "tracing.headers_file": "headers"}
        controller = sandbox.controller(provider, tracing)
        (controller.dir / "headers").write_text("Authorization: Bearer old")
        agent = controller.start().agent()
        collector.authorization = "Bearer new"
        replace(controller.dir / "headers", "Authorization: Bearer new")
        asked = 0
        while len(controller.log.find("trace worker is ready")) < 2 and asked < 2000:
            assert agent.ask("hi", conversation=f"c{asked}") == "OK"
            asked += 1
        assert len(collector.wait_spans(asked)) == asked
        assert len(controller.log.find(MAKING_WAY)) == 1
