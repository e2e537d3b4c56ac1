"""The commands of docs/sidecar.md that need no container engine."""

import contextlib
import os
import shlex
import shutil
import string
import subprocess
from pathlib import Path

import pytest
import yaml

from fakes import DEADLINE
from harness import BINARY, ROOT, VERSION, markdown
from harness.process import environment
from harness.process_log import ProcessLog
from harness.real_runtime import CONNECTED, bash

GUIDE = (ROOT / "docs/sidecar.md").read_text()
COMPOSE_FILE = ROOT / "deploy/compose/compose.yaml"
ENTRYPOINTS = {
    f"tightbeam-daemon:{VERSION}": ["tightbeam-daemon", "start"],
    f"tightbeam-agent:{VERSION}": ["tightbeam"],
}
USER = 61001  # Root plays an ordinary user, whom file modes bind.


def become(uid, gid):
    is_root = os.geteuid() == 0
    return ["setpriv", f"--reuid={uid}", f"--regid={gid}", "--clear-groups"] * is_root


class Project:
    """Stands in for Compose. A service is a process, and its mounts are links under its prefix."""

    def __init__(self, directory, stack):
        self.root, self.dir, self.stack = directory, directory / "project", stack
        self.dir.mkdir()
        (directory / "bin").mkdir()
        shutil.copy(BINARY, directory / "bin/tightbeam")
        (directory / "bin/tightbeam-daemon").symlink_to("tightbeam")
        self.env = environment({"PATH": f"{directory}/bin:{os.environ['PATH']}"})
        self.services = {}
        if os.geteuid() == 0:
            directory.chmod(0o755)
            os.chown(self.dir, USER, USER)

    def shell(self, line):
        command = [*become(USER, USER), "sh", "-ec", line]
        subprocess.run(command, cwd=self.dir, env=self.env, check=True, timeout=DEADLINE)

    def up(self):
        variables = dict(line.split("=") for line in (self.dir / ".env").read_text().split())
        text = COMPOSE_FILE.read_text().replace(":?put it in .env", "")
        compose = yaml.safe_load(string.Template(text).substitute(variables))
        for name, volume in compose["volumes"].items():
            options = dict(each.split("=") for each in volume["driver_opts"]["o"].split(","))
            (self.dir / name).mkdir(int(options["mode"], 8))
            os.chown(self.dir / name, int(options["uid"]), int(options["gid"]))
        self.services = compose["services"]
        logs = {name: self._start(name, service) for name, service in self.services.items()}
        logs["daemon"].wait(CONNECTED)

    def _start(self, name, service):
        for volume in service["volumes"]:
            source, target = volume.split(":")[:2]
            link = Path(f"{self.root / name}{target}")
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(self.dir / source)
        command = ENTRYPOINTS[service["image"]] + service.get("command", [])
        process = self.stack.enter_context(
            subprocess.Popen(**self._inside(name, command), stderr=subprocess.PIPE))
        log = ProcessLog(process.stderr)
        self.stack.callback(log.wait_end)
        self.stack.callback(process.terminate)
        return log

    def _inside(self, name, command, user=None):
        service, prefix = self.services[name], self.root / name
        return {"args": become(*(user or service["user"]).split(":")) + command,
                "cwd": f"{prefix}{service.get('working_dir', '')}",
                "env": self.env | {"TIGHTBEAM_PREFIX": str(prefix)}, "stdin": subprocess.DEVNULL}

    def exec(self, name, *command, user=None):
        return subprocess.run(**self._inside(name, list(command), user), capture_output=True,
                              encoding="utf-8", timeout=DEADLINE)


@pytest.fixture
def project(sandbox):
    with contextlib.ExitStack() as stack:
        yield Project(sandbox.dir, stack)


def test_the_compose_files_services_work_together(project, provider):
    (block,) = [each for each in markdown.blocks(GUIDE, "sh") if "docker compose up" in each]
    project.shell(f"mkdir -p path/to; echo {provider.api_key} >path/to/key")
    provider.reply(bash("touch made"))
    printed = []
    for line in block.splitlines():
        if line.startswith("docker compose up"):
            project.shell(f"echo {provider.base_url} >llm/base-url")
            project.up()
        elif line.startswith("docker compose exec"):
            done = project.exec(*shlex.split(line)[3:])
            assert done.returncode == 0, done.stderr
            printed.append(done.stdout)
        else:
            project.shell(line)

    assert printed == ["OK\n\n", (project.dir / "history/conversation.ndjson").read_text()]
    assert "be brief" in provider.last.system and (project.dir / "workspace/made").exists()
    daemon, runtime = ({volume.split(":")[0] for volume in service["volumes"]}
                       for service in project.services.values())
    assert daemon & runtime == {"socket"}
    if os.geteuid() == 0:
        for command in ["send", "Hi"], ["cancel"], ["watch"]:
            done = project.exec("daemon", "tightbeam-daemon", *command, user="61002:61002")
            assert done.returncode == 1 and "Permission denied" in done.stderr


def test_the_transcript_of_cancel_is_what_happens(sandbox, daemon, provider):
    sandbox.real_runtime(daemon)
    provider.hold("Once")
    assert daemon.sent("Go").next_delta() == "Once"
    cancels = [each for each in markdown.transcript(GUIDE) if each[0] == "tightbeam-daemon cancel"]
    assert [daemon.run("cancel").stdout for _ in range(2)] == [shown for _, shown in cancels]
