"""The commands and files of docs/replicas.md work, and the commands print what it shows."""

import os
import re
import shutil
import subprocess
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest

from fakes import DEADLINE
from harness import BINARY, ROOT, markdown, nginx
from harness.postgres import USER, program
from harness.process import environment, run
from harness.replicas import start_all
from harness.waiting import becomes_true

GUIDE = (ROOT / "docs/replicas.md").read_text()
TOKEN = "a-token-for-the-guide"
REQUEST = b'{"model": "main", "max_tokens": 9, "messages": [{"role": "user", "content": "Hi"}]}'
PORTS = "9090", "8080", "9091"


def block(language):
    [text] = markdown.blocks(GUIDE, language)
    return text


def steady(output):
    """Without its times, hashes, ids and sizes."""
    return re.sub(r"\d{4}-\d\d-\d\dT[\d:.]+Z|\b[0-9a-f]{16,}\b|\d+ bytes", "...", output)


class Site:
    """The guide's database and two machines. Only addresses differ from the guide."""

    def __init__(self, sandbox, authority):
        self.server = sandbox.database_server()
        self.server.settings |= {"ssl": "on", "ssl_cert_file": self.server.add_file(authority.cert),
                                 "ssl_key_file": self.server.add_file(authority.key)}
        self.server.start()
        self.create_database()
        self.machines = [
            sandbox.controller(changes={"history.postgres_file": None}) for _ in range(2)]
        self.addresses = [{port: sandbox.free_address() for port in PORTS} for _ in self.machines]
        self.first = self.machines[0]
        subprocess.run([ROOT / "auto/make-signing-key", self.first.dir], check=True)
        shutil.copy(self.first.dir / "signing-key.pem", self.machines[1].dir)
        for machine in self.machines:
            shutil.copy(authority.ca, machine.dir / "db-ca.pem")
            (machine.dir / "token").write_text(TOKEN)
            (machine.dir / "database").write_text(
                block("text").replace("db.example.com", f"127.0.0.1 port={self.server.port}"))

    def create_database(self):
        self.server.administer(
            f"DROP DATABASE {USER} WITH (FORCE)", f"DROP USER {USER}", *block("sql").splitlines())

    def configure(self, drain_delay=0):
        for machine, addresses in zip(self.machines, self.addresses):
            text = re.sub(r"0\.0\.0\.0:(\d+)", lambda m: addresses[m[1]], block("libconfig"))
            machine.config_path.write_text(
                text.replace("token_file", f"drain_delay = {drain_delay}; token_file"))

    def run(self, script):
        path = f"{BINARY.parent}:{program('psql').parent}:{os.environ['PATH']}"
        env = {"PATH": path, "PGHOST": "127.0.0.1", "PGPORT": str(self.server.port),
               "PGUSER": USER, "PGPASSWORD": "SECRET"}
        done = subprocess.run(
            ["sh", "-ec", script.replace("127.0.0.1:9091", self.addresses[0]["9091"])],
            cwd=self.first.dir, env=environment(env), timeout=DEADLINE,
            stdout=subprocess.PIPE, stderr=subprocess.STDOUT, encoding="utf-8",
        )
        assert done.returncode == 0, f"{script}: {done.stdout}"
        return done.stdout

    def chat(self, address, text):
        done = run("chat", "--controller", address, "--token-file", self.first.dir / "token",
                   "--conversation", "work", text)
        assert (done.returncode, done.stdout) == (0, f"{text}\n"), done.stderr

    def wait_until_both_are_ready(self):
        for machine in self.machines:
            assert becomes_true(lambda: "2 replicas" in machine.command("status").stdout)


@pytest.fixture
def site(sandbox, authority):
    return Site(sandbox, authority)


def test_the_guide_can_be_followed(site):
    first, second = site.machines
    transcript = markdown.transcript(GUIDE)

    def follow(count):
        for _ in range(count):
            typed, shown = transcript.pop(0)
            assert steady(site.run(typed)) == steady(shown), typed

    first.configure({"history.signing_key_file": "signing-key.pem"})
    site.chat(first.start().address, "Hello")
    first.quit()
    follow(1)
    site.configure()
    follow(3)

    start_all(site.machines)
    site.wait_until_both_are_ready()
    follow(4)
    assert first.master.wait() == 0
    site.chat(site.addresses[1]["9090"], "Still there?")
    follow(1)

    dump, restore, *others = markdown.commands(GUIDE)
    site.run(dump)
    second.quit()
    site.create_database()
    for command in restore, *others:
        site.run(command)
    assert "Still there?" in first.command("search", "still").stdout

    follow(3)
    assert not transcript
    before, after = ((first.dir / name / "conversations/work.ndjson").read_bytes()
                     for name in ("log.old", "log"))
    assert after.startswith(before) and b"Still there?" in after


def test_an_upgrade_behind_the_guides_nginx_refuses_no_turn(sandbox, site):
    site.configure(drain_delay=0.1)
    start_all(site.machines)
    balancer = {port: sandbox.free_address() for port in PORTS}
    hosts = dict(zip(("10", "11", "12"), (balancer, *site.addresses)))
    servers = re.sub(r"10\.0\.0\.(\d+):(\d+)", lambda m: hosts[m[1]][m[2]], block("nginx"))
    is_upgraded = Event()

    def post():
        request = urllib.request.Request(
            f"http://{balancer['8080']}/v1/messages", REQUEST, {"x-api-key": TOKEN})
        with urllib.request.urlopen(request, timeout=DEADLINE) as response:
            assert b'"Hi"' in response.read()

    def keep_asking(ask):
        while not is_upgraded.is_set():
            ask()
        ask()

    with nginx.running(sandbox, servers, balancer["9090"]), ThreadPoolExecutor() as pool:
        agents = [pool.submit(keep_asking, ask)
                  for ask in (post, lambda: site.chat(balancer["9090"], "Hi"))]
        try:
            for machine in site.machines:
                machine.quit()
                start_all([machine])
        finally:
            is_upgraded.set()
        for agent in agents:
            agent.result()
