"""The commands of docs/clients.md work."""

import os
import subprocess

from fakes import DEADLINE
from harness import BINARY, ROOT, markdown
from harness.credentials import Credentials
from harness.process import environment
from harness.process_log import ProcessLog

GUIDE = (ROOT / "docs/clients.md").read_text()


def section(title):
    return GUIDE.split(f"\n## {title}\n")[1].split("\n## ")[0]


def test_a_team_is_set_up_and_its_usage_is_as_shown(sandbox):
    address, provider = sandbox.free_address(), sandbox.provider("anthropic")
    env = environment({"PATH": f"{BINARY.parent}:{os.environ['PATH']}"})

    def run(script):
        return subprocess.run(
            ["sh", "-ec", script], cwd=sandbox.dir, env=env, check=True, timeout=DEADLINE,
            stdout=subprocess.PIPE, encoding="utf-8",
        ).stdout

    team = section("A team with tokens, prices and budgets").replace("127.0.0.1:8080", address)
    make_tokens, call = markdown.blocks(team, "sh")
    run(make_tokens)
    settings = team.split("```\nhttp")[1].split("```")[0]
    # Whatever has the usual port on this machine is left alone.
    grpc = f'grpc = {{ listen = "{sandbox.free_address()}"; }};\n'
    (sandbox.dir / "team.conf").write_text(grpc + "http" + settings)
    Credentials(sandbox.dir / "secrets/main").point_at(provider)

    command = [str(BINARY), "-c", "team.conf"]
    with subprocess.Popen(command, cwd=sandbox.dir, env=env, stderr=subprocess.PIPE) as service:
        log = ProcessLog(service.stderr)
        try:
            log.wait("info master: ready")
            assert '"OK"' in run(call)
            [(typed, shown)] = markdown.transcript(section("Who spent what"))
            assert run(typed) == shown
        finally:
            service.terminate()
            log.wait_end()
