"""A Job with many streams reads them through its ticker.

The ticker is an epoll instance of its own, which holds the provider's sockets and nothing else.
While it waits for the next tick, the Job's main epoll instance does not watch it.
"""

import pytest

from fakes.script import Cut
from harness import epoll, procfs
from harness.waiting import becomes_true

STREAMS = 12


@pytest.fixture(params=["http", "https"])
def provider(request, sandbox, authority):
    return sandbox.provider(tls=authority if request.param == "https" else None)


@pytest.fixture(params=[0, 0.005])
def tick(request):
    return request.param


@pytest.fixture
def controller(sandbox, authority, provider, tick):
    controller = sandbox.controller(provider, changes={"turns.tick": tick})
    controller.credentials().set("ca.crt", authority.ca.read_bytes())
    return controller.start()


def start_streams(agent, provider):
    """Pairs of a reply and its turn, each of which has streamed "abc"."""
    streams = [
        (provider.hold(when=f"<{n}>"), agent.start(f"<{n}>", conversation=f"c{n}"))
        for n in range(STREAMS)
    ]
    for reply, _ in streams:
        reply.wait_request()
    for text in "a", "b", "c":
        for reply, _ in streams:
            reply.send(text)
        assert [turn.next_delta() for _, turn in streams] == [text] * STREAMS
    return streams


def tickers(job, provider):
    """The Job's epoll instances that watch all of the provider's connections, and only those."""
    connections = epoll.connections_to(provider.port)
    assert len(connections) == STREAMS
    instances = epoll.instances(job)
    return [fd for fd, watched in instances.items() if set(watched.values()) == connections]


def is_waiting_for_a_tick(job, ticker, streams):
    for reply, _ in streams:
        reply.send(".")
    looks = (epoll.instances(job).values() for _ in range(10))
    return any(all(ticker not in watched for watched in look) for look in looks)


def finish(streams):
    for reply, turn in streams:
        reply.finish()
        assert turn.text().startswith("abc")


@pytest.mark.parametrize("connections", ["new", "reused"])
def test_busy_streams_are_read_once_a_tick_unless_the_tick_is_0(
    controller, agent, provider, tick, connections
):
    if connections == "reused":
        finish(start_streams(agent, provider))
    streams = start_streams(agent, provider)
    [job] = controller.job_pids()
    procfs.require_access(job)
    if tick:
        [ticker] = tickers(job, provider)
        assert becomes_true(lambda: is_waiting_for_a_tick(job, ticker, streams))
    else:
        assert tickers(job, provider) == []
    finish(streams)


def test_busy_streams_flow_and_end_in_every_way(agent, provider):
    long = "x" * 100_000
    for _ in range(2):  # The second time, on connections that the first has left.
        (cancelled, quitter), (cut, victim), *rest = start_streams(agent, provider)
        quitter.hang_up()
        cancelled.wait_hang_up()
        cut.send(Cut())
        assert victim.error().code == 502
        for reply, _ in rest:
            reply.finish(long)
        for _, turn in rest:
            assert turn.text() == turn.streamed == "abc" + long
