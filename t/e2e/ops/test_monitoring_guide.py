"""The setting and the commands for metrics in docs/monitoring.md work."""

import subprocess

from fakes import DEADLINE
from harness import ROOT, markdown
from harness.process import environment

GUIDE = (ROOT / "docs/monitoring.md").read_text()


def test_the_metrics_port_answers(sandbox, provider):
    guide = GUIDE.replace("127.0.0.1:9091", sandbox.free_address())
    (setting,) = markdown.blocks(guide, "conf")
    (commands,) = markdown.blocks(guide, "sh")
    controller = sandbox.controller(provider)
    with controller.config_path.open("a") as file:
        file.write(setting)
    controller.start()
    done = subprocess.run(
        ["sh", "-ec", commands], env=environment({}), timeout=DEADLINE, capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr
    assert "tightbeam_worker_hangs_total" in done.stdout
