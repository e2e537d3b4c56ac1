"""The checks at teardown can fail."""

import os
import signal
import socket

import pytest

from harness import leaks, procfs
from harness.sandbox import Sandbox
from harness.waiting import becomes_true


def kill_a_worker(controller, provider):
    os.kill(controller.worker_pid("log"), signal.SIGKILL)
    controller.log.wait("log worker is ready", count=2)


def kill_the_master(controller, provider):
    controller.master.signal(signal.SIGKILL)
    controller.log.wait_end()


def cause_an_error(controller, provider):
    controller.configure({"launcher": "docker"})
    controller.command("-s", "reload")


def cause_a_refusal(controller, provider):
    provider.api_key = "sk-other"
    controller.agent().start("hi").error()


@pytest.mark.parametrize("mishap, complaint", [
    (kill_a_worker, "killed by signal 9"),
    (kill_the_master, "exited with status -9"),
    (cause_an_error, "error master"),
    (cause_a_refusal, "anthropic refused a request"),
])
def test_a_mishap_is_reported(mishap, complaint):
    box = Sandbox()
    try:
        provider = box.provider()
        mishap(box.controller(provider).start(), provider)
    finally:
        problems = box.close()
    assert complaint in "\n".join(problems)


def test_an_extra_descriptor_is_noticed(controller):
    procfs.require_access(controller.worker_pid("server"))
    assert becomes_true(lambda: not leaks.leaked(controller.master))
    host, port = controller.address.split(":")
    with socket.create_connection((host, int(port))):
        assert becomes_true(lambda: leaks.leaked(controller.master))
