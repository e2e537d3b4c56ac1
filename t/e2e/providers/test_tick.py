"""A Job with many streams reads them through its ticker."""

import pytest

from fakes.script import Cut


@pytest.mark.parametrize("tick", [0, 0.005])
@pytest.mark.parametrize("is_secure", [False, True], ids=["http", "https"])
def test_busy_streams_flow_and_end_in_every_way(sandbox, authority, is_secure, tick):
    provider = sandbox.provider(tls=authority if is_secure else None)
    controller = sandbox.controller(provider, changes={"turns.tick": tick})
    controller.credentials().set("ca.crt", authority.ca.read_bytes())
    agent = controller.start().agent()
    long = "x" * 100_000
    for _ in range(2):  # The second time, on connections that the first has left.
        streams = [
            (provider.hold(when=f"<{n}>"), agent.start(f"<{n}>", conversation=f"c{n}"))
            for n in range(12)
        ]
        for text in "a", "b", "c":
            for reply, _ in streams:
                reply.wait_request()
                reply.send(text)
            assert [turn.next_delta() for _, turn in streams] == [text] * 12
        (cancelled, quitter), (cut, victim), *rest = streams
        quitter.hang_up()
        cancelled.wait_hang_up()
        cut.send(Cut())
        assert victim.error().code == 502
        for reply, _ in rest:
            reply.finish(long)
        for _, turn in rest:
            assert turn.text() == turn.streamed == "abc" + long
