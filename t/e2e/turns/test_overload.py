"""Clients and Jobs that are slow, large or many."""

import contextlib
import os
import resource
import signal
import socket

import grpc
import pytest

from harness.agent import Agent
from harness.contract import pb


@pytest.fixture
def echo(sandbox):
    return sandbox.controller().start()


@pytest.fixture
def slow_agent(echo):
    """Its window stays small, so what it has not read waits in the server."""
    agent = Agent(echo.address)
    agent.close()
    options = [
        ("grpc.http2.bdp_probe", 0),
        ("grpc.enable_http_proxy", 0),
        ("grpc.max_receive_message_length", -1),
    ]
    agent.channel = grpc.insecure_channel(echo.address, options)
    yield agent
    agent.close()


def test_a_server_that_ran_out_of_descriptors_listens_again(echo):
    echo.agent().ask("Now it has the descriptors that it needs itself.")
    resource.prlimit(echo.worker_pid("server"), resource.RLIMIT_NOFILE, (32, 32))
    mark = echo.log.mark()
    host, port = echo.address.split(":")
    with contextlib.ExitStack() as crowd, contextlib.suppress(ConnectionError):
        for _ in range(32):
            crowd.enter_context(socket.create_connection((host, int(port))))
        echo.log.wait("cannot accept connections", mark)
    echo.log.expect("warn server: cannot accept connections .* raise the limit on open files")
    assert echo.agent().ask("hi") == "hi"


def test_a_connection_past_the_limit_is_told_so(echo):
    first = echo.agent()
    first.ask("Now the Job is connected too.")
    echo.reload({"grpc.max_connections": 2})
    refusal = echo.agent().start("hi").status()
    assert refusal.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
    assert "limit of 2 connections" in refusal.details()
    echo.log.expect("warn server: refusing connections past 2; raise grpc.max_connections")
    assert first.ask("hi") == "hi"
    mark = echo.log.mark()
    first.close()
    echo.log.wait("a gRPC connection has ended: (?!there are too many)", mark)
    assert echo.agent().ask("hi") == "hi"


def test_a_job_that_claims_too_late_does_not_call_the_provider(controller, agent, provider):
    controller.reload({"turns.claim_timeout": 0.5})
    agent.ask("one")
    job = controller.job_pids()[-1]
    os.kill(job, signal.SIGSTOP)
    turn = agent.start("two")
    controller.log.wait("did not claim its turn")
    os.kill(job, signal.SIGCONT)
    assert turn.text() == "OK"
    assert len(provider.requests) == 2


def test_a_history_of_very_many_blocks_goes_on(echo):
    blocks = [pb.ContentBlock(text=pb.TextBlock(text="x"))] * 10000
    agent = echo.agent()
    for _ in range(3):
        agent.start(*[pb.Message(role="user", content=blocks)] * 20).complete()
    assert agent.ask("small") == "small"


def test_the_oldest_unread_turns_give_way(echo, slow_agent):
    text = "x" * (15 << 20)
    agent = echo.agent()
    agent.start(text, request_id="r").complete()
    unread = []
    for _ in range(10):  # Each holds the answer twice: as deltas, and whole.
        unread.append(slow_agent.start(request_id="r"))
        echo.wait_queued(1 + len(unread))
    assert agent.ask("hi") == "hi"
    assert unread[0].status().code() == grpc.StatusCode.DEADLINE_EXCEEDED
    assert len(unread[-1].text()) == len(text)
