"""The static binary needs nothing around it."""

import os
import shutil
import subprocess

import pytest

from fakes import DEADLINE
from harness import BINARY
from harness.process import environment

pytestmark = [
    pytest.mark.skipif(
        BINARY.parent.name not in ("static", "musl"), reason="TB_TEST_BINARY is not static"
    ),
    pytest.mark.skipif(os.geteuid() != 0, reason="chroot needs root"),
]


def test_a_job_in_an_empty_root_finds_its_provider_by_name(sandbox, provider):
    controller = sandbox.external_controller(provider).start()
    root = controller.dir
    shutil.copy(BINARY, root)
    (root / "etc").mkdir()
    (root / "etc/hosts").write_text("127.0.0.1 provider.test\n")
    (root / "etc/nsswitch.conf").write_text("hosts: files\n")
    base_url = provider.base_url.replace("127.0.0.1", "provider.test")
    controller.credentials().set("base-url", base_url)
    (root / "job.conf").write_text(
        f'job = {{ controller = "{controller.address}"; name = "main";'
        ' secret_dir = "secrets/main"; job_id_file = "main.id"; };'
    )
    command = ["/usr/sbin/chroot", root, "/tightbeam", "-c", "/job.conf"]
    with subprocess.Popen(command, env=environment()) as job:
        try:
            assert controller.agent().ask("hi") == "OK"
        finally:
            job.terminate()
        assert job.wait(DEADLINE) == 0
