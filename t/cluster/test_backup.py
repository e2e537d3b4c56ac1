"""A backup through `kubectl exec`, with the commands of docs/backup.md."""

import concurrent.futures
import subprocess
import threading
from pathlib import Path

from harness import markdown
from harness.archives import verify

from . import PATIENCE
from .installation import model, secret
from .tool import eventually

GUIDE = (Path(__file__).parents[2] / "docs/backup.md").read_text()
EXPORT, IMPORT = markdown.blocks(GUIDE, "bash")[0].splitlines()


def kubectl(installation, line, stdin=b""):
    """Runs the line without its redirection."""
    words = line.split()[1:-2]
    namespace = installation.namespace
    command = namespace.cluster.command("exec", "kubectl", "--namespace", namespace.name, *words)
    done = subprocess.run(command, input=stdin, capture_output=True, timeout=PATIENCE)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_an_export_under_load_goes_on_in_a_fresh_instance(site, provider, keys):
    old, new = [site.install_chart(name) for name in ("backup", "restore")]
    for each in (old, new):
        each.wait_serving().apply(secret("main", keys), model("main", "main"))
    stop, answered = threading.Event(), {"a": 0, "b": 0, "c": 0}

    def talk(name):
        while not stop.is_set():
            old.agent.ask(f"{name}{answered[name]}", conversation=name)
            answered[name] += 1

    with concurrent.futures.ThreadPoolExecutor() as pool:
        talks = [pool.submit(talk, name) for name in answered]
        try:
            eventually(lambda: min(answered.values()) > 2, "each conversation has turns")
            before, archive = dict(answered), kubectl(old, EXPORT)
            assert answered != before, "no turn ran during the export"
        finally:
            stop.set()
    assert [each.result() for each in talks] == [None] * 3
    checked = verify(archive)
    assert checked.status == 0, checked.errors

    assert b"3 imported, 0 skipped" in kubectl(new, IMPORT, archive)
    for name, count in before.items():
        assert new.agent.ask("And now?", conversation=name) == "OK"
        sent = [text for role, text in provider.last.dialogue if role == "user"]
        assert sent[:count] == [f"{name}{number}" for number in range(count)]
    assert verify(kubectl(new, EXPORT)).status == 0
    for each in (old, new):
        each.namespace.kubectl("delete", "tbm", "main")
