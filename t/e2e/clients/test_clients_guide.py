"""The commands of docs/clients.md work."""

import contextlib
import os
import subprocess

import pytest

from fakes import DEADLINE
from harness import BINARY, ROOT, markdown
from harness.agent_user import User
from harness.credentials import Credentials
from harness.process import environment
from harness.process_log import ProcessLog

GUIDE = (ROOT / "docs/clients.md").read_text()
MAKE_TOKENS, CALL, EXEC = markdown.blocks(GUIDE, "sh")
SETTINGS, LIMITS = markdown.blocks(GUIDE, "conf")
USAGE, PAUSE, RESUME = markdown.transcript(GUIDE)


class Team:
    """The guide's directory. Whatever has the usual ports on this machine is left alone."""

    def __init__(self, sandbox, provider, settings=SETTINGS):
        self.dir, self.address = sandbox.dir, sandbox.free_address()
        self.env = environment({"PATH": f"{BINARY.parent}:{os.environ['PATH']}"})
        self.run(MAKE_TOKENS)
        Credentials(self.dir / "secrets/main").point_at(provider)
        grpc = f'grpc = {{ listen = "{sandbox.free_address()}"; }};\n'
        (self.dir / "team.conf").write_text(grpc + self.with_address(settings))

    def with_address(self, text):
        return text.replace("127.0.0.1:8080", self.address)

    def run(self, script):
        return subprocess.run(
            ["sh", "-ec", self.with_address(script)], cwd=self.dir, env=self.env, check=True,
            timeout=DEADLINE, stdout=subprocess.PIPE, encoding="utf-8",
        ).stdout

    def replay(self, typed, shown):
        assert self.run(typed) == shown

    @contextlib.contextmanager
    def serving(self):
        with subprocess.Popen(
            [BINARY, "-c", "team.conf"], cwd=self.dir, env=self.env, stderr=subprocess.PIPE
        ) as service:
            log = ProcessLog(service.stderr)
            try:
                log.wait("info master: ready")
                yield self
            finally:
                service.terminate()
                log.wait_end()


def test_a_team_is_set_up_and_its_usage_is_as_shown(sandbox, provider):
    with Team(sandbox, provider).serving() as team:
        assert '"OK"' in team.run(CALL)
        team.replay(*USAGE)
    team.replay(*USAGE)


def test_a_limited_client_is_paused_and_resumed(sandbox, provider):
    settings = SETTINGS.partition("clients =")[0] + LIMITS
    with Team(sandbox, provider, settings).serving() as team:
        team.replay(*PAUSE)
        assert "paused" in team.run(CALL) and not provider.requests
        team.replay(*RESUME)
        assert '"OK"' in team.run(CALL)


@pytest.mark.all_agents
def test_claude_code_runs_as_a_client(sandbox, agents):
    user = User(sandbox, agents.dir)
    user.env["PATH"] = f"{BINARY.parent}:{user.env['PATH']}"
    with Team(sandbox, user.fakes["anthropic"]).serving() as team:
        user.run(EXEC, team.dir)
        assert "\n  ci " in team.run(USAGE[0])
