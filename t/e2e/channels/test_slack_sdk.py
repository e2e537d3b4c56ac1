"""Slack's own clients work with the fake Slack."""

import contextlib
import json
import subprocess

from fakes import DEADLINE
from fakes.slack import FakeSlack
from harness import ROOT, outside_tool
from harness.process import environment


def test_slacks_clients_hear_acknowledge_post_and_refresh():
    env = environment({"NODE_PATH": outside_tool("TB_TEST_SDK_DIR") + "/node_modules"})
    with contextlib.closing(FakeSlack()) as slack, subprocess.Popen(
        ["timeout", str(DEADLINE), "node", ROOT / "t/sdk/slack.js"], env=env, encoding="utf-8",
        stdin=subprocess.PIPE, stdout=subprocess.PIPE,
    ) as bot:
        def report():
            return json.loads(bot.stdout.readline())

        room = slack.room()
        slack.write(room, "early")
        print(json.dumps({
            "baseUrl": slack.keys["base-url"],
            "botToken": slack.bot_token, "appToken": slack.app_token,
        }), file=bot.stdin, flush=True)
        assert report() == {"user": slack.bot_id}

        slack.redeliver()
        assert report() == {"retry": 1, "posted": slack.posted(room)[0].ts}
        slack.wait_acked()

        old = slack.sockets.disconnect("refresh_requested")
        slack.wait_online(2)
        old.close()
        ts = slack.write(room, "é & <b> 🟥")
        assert report()["retry"] == 0
        assert slack.posts(room) == [f"@{slack.bot_id} {text}" for text in ("early", "é & <b> 🟥")]
        assert slack.messages[slack.channel(), ts].reactions == {"eyes"}
        assert slack.pings == [f"@{slack.bot_id}"] * 2
        slack.wait_acked()
        assert slack.refusals == []

        slack.scopes.remove("chat:write")
        slack.write(room, "again")
        assert report() == {"code": "slack_webapi_platform_error", "error": "missing_scope"}
