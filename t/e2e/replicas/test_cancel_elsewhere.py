"""`!stop` and `reset` end a task whose turn runs at another replica."""

import pytest

from harness.contract import pb
from harness.replicas import start_all
from harness.stand_in_channel import connect, controller_with_channel


@pytest.mark.parametrize("way", ["!stop", "reset at the inbox's replica", "reset at a third"])
def test_a_task_is_cancelled_wherever_its_turn_runs(sandbox, provider, way):
    database = sandbox.database()
    replicas = [controller_with_channel(sandbox, provider=provider) for _ in range(3)]
    for replica in replicas:
        replica.use_database(database)
    leader, runner, third = replicas
    channel = connect(start_all([leader])[0])
    start_all([runner, third])
    sandbox.job(runner).log.wait("llm-job: ready")
    agent = leader.agent()
    messages = agent.method("Subscribe")(pb.SubscribeRequest(), timeout=agent.deadline)
    channel.write("Go", chat="D1")
    message = next(messages)
    reply = provider.hold("Once")
    turn = runner.agent().start("Go", reply_to=message.id)
    turn.next_delta()

    if way == "!stop":
        channel.write("!stop", chat="D1")
        assert channel.post("D1") == "Stopped."
    else:
        done = (third if "third" in way else leader).command("reset")
        assert done.returncode == 0, done.stderr
        assert leader.history().outline()[-1] == "reset"
    reply.wait_hang_up()
    assert "cancelled" in turn.error().message
    assert leader.history().outline()[:3] == ["turn", "user", "cancelled"]
