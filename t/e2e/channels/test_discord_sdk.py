"""The usual client library for Discord takes the fake for the real service."""

import contextlib
import json
import subprocess

from fakes import DEADLINE
from fakes.discord import FakeDiscord
from harness import ROOT, outside_tool
from harness.process import environment


def converse(discord):
    dm, room, mention = discord.dm(), discord.room(), f"<@{discord.bot_id}>"
    link = discord.wait_online()
    discord.write(dm, "hello")
    assert discord.wait_posts(dm, 1) == ["echo: hello"]

    link.close(4000)
    link.socket.wait_ended()
    discord.write(room, "missed, @everyone")
    assert discord.wait_posts(room, 1) == [f"echo: {mention} missed, @everyone"]
    assert discord.greetings == ["identify", "resume"]
    assert discord.pings == [f"<@{discord.user()}>"] * 2 + [mention, "@everyone"]
    discord.write(dm, "stop")


def test_discord_js_logs_in_answers_and_resumes():
    modules = f"{outside_tool('TB_TEST_SDK_DIR')}/node_modules"
    with contextlib.closing(FakeDiscord()) as discord:
        discord.room()
        with subprocess.Popen(
            ["node", ROOT / "t/sdk/discord.js"], env=environment({"NODE_PATH": modules}),
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, encoding="utf-8",
        ) as node:
            try:
                json.dump({"api": f"{discord.origin}/api", "token": discord.token}, node.stdin)
                node.stdin.close()
                converse(discord)
                assert node.wait(DEADLINE) == 0
                assert json.load(node.stdout) == ["stop", "echo: hello"]
            finally:
                node.kill()
        assert discord.refusals == []
