"""Instances under a cgroup's memory limit, and the ways in which agents can weigh on them."""

import contextlib
import re
import socket
import struct
from typing import Iterable

import grpc

from fakes.provider import FakeProvider
from fakes.reply import Request

from .agent import Agent
from .cgroup import Cgroup
from .controller import Controller
from .instance import Instance
from .raw_grpc import Raw, framed
from .sandbox import Sandbox

MIB = 1 << 20
PIECE = "a" * (MIB // 4)


def answering_provider(sandbox: Sandbox) -> FakeProvider:
    """Answers with as many MiB as the request's last "answer=N" says, and keeps no request."""
    provider = sandbox.provider()
    provider.strict = False

    def improvise(request: Request) -> Iterable[str]:
        provider.requests.clear()
        at = request.raw.rfind(b"answer=")
        size = re.match(rb"\d+", request.raw[at + 7:at + 12]) if at >= 0 else None
        return [PIECE] * 4 * int(size[0] if size else 0) or ["OK"]

    provider.improvise = improvise
    return provider


def start_within(sandbox: Sandbox, instance: Instance, mib: int) -> Cgroup:
    cgroup = sandbox.cgroup(mib)
    instance.wrapper = cgroup.wrapper
    instance.start()
    return cgroup


def assert_none_was_killed(instance: Instance, cgroup: Cgroup) -> None:
    assert cgroup.oom_kills() == 0
    starts = [match[1] for match in instance.log.find(r"master: (\w+) worker is ready")]
    assert len(starts) == len(set(starts)), f"a worker was started again: {starts}"


def ask_unless_refused(agent: Agent, *messages: object, **fields: object) -> bool:
    """False if the turn was refused, or its unread answer dropped, for want of memory."""
    try:
        agent.start(*messages, **fields).complete()
    except grpc.RpcError as error:
        is_dropped = "took too long to send or to read" in error.details()
        assert is_dropped or error.code() == grpc.StatusCode.RESOURCE_EXHAUSTED, error
        return False
    return True


def stall_grpc_uploads(controller: Controller, count: int, mib: int) -> Raw:
    """One connection, with calls whose requests lack their last byte."""
    raw = Raw(controller.address)
    for _ in range(count):
        stream = raw.open("Turn")
        raw.send(stream, framed(bytes(mib * MIB - 1), mib * MIB))
    raw.socket.sendall(raw.http.data_to_send())
    return raw


def stall_frame(connection: socket.socket, mib: int, wait: float) -> None:
    """Sends all but a frame's last byte, or as much as the daemon reads within `wait` seconds."""
    connection.settimeout(wait)
    with contextlib.suppress(TimeoutError, ConnectionError):
        connection.sendall(struct.pack(">I", mib * MIB) + bytes(mib * MIB - 1))
