"""The server's memory levels off, however many messages its chats bring.

TB_TEST_CHAT_MESSAGES sets how many. There is one chat for every 34 of them.
"""

import os

from fakes.slack import FakeSlack
from harness import figures, procfs
from harness.waiting import becomes_true

MESSAGES = int(os.environ.get("TB_TEST_CHAT_MESSAGES", "680"))
ROUNDS = 34
AT_ONCE = 20
SEEN_MAX = 10_000  # Up to here, the server remembers one more id for each message.
MIB = 2**20


def test_memory_levels_off(sandbox):
    slack, chats = sandbox.platform(FakeSlack()), MESSAGES // ROUNDS
    controller = sandbox.chat_controller(slack, None, {"log_level": "info"}).start()
    controller.wait_online()
    server, sent, peaks = controller.worker_pid("server"), 0, []
    padding = "words " * 900 * (MESSAGES < SEEN_MAX)  # So that a short run brings enough, too.
    for turn in range(ROUNDS):
        for chat in range(chats):
            slack.write(slack.dm(chat), f"Message {turn} of chat {chat} {padding}")
            sent += 1
            if sent % AT_ONCE == 0:
                assert becomes_true(lambda: slack.calls.count("chat.postMessage") >= sent)
        peaks.append(procfs.peak_memory(server))
    print("The server's peak after each round, in MiB:", *(f"{peak / MIB:.1f}" for peak in peaks))
    assert becomes_true(lambda: figures.status(controller)["memory"]["used_bytes"] < 3 * MIB)
    if MESSAGES >= 2 * SEEN_MAX:
        assert peaks[-1] - peaks[ROUNDS // 2] < 4 * MIB
