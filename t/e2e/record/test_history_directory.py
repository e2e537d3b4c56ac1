"""The commands that read a history take its directory in place of a configuration file."""

import shutil
import subprocess

import pytest

from fakes import DEADLINE
from harness import BINARY, ROOT
from harness.process import environment, run

pytestmark = pytest.mark.files_only

# The directory goes after each of these.
COMMANDS = [
    ["conversations"], ["search", "the", "trip", "--dir"], ["usage", "--by", "model"],
    ["logs", "--conversation", "trip"], ["logs", "--json", "--conversation", "trip"],
    ["checkpoint"],
]


def with_file(command, path):
    return [word for word in command if word != "--dir"] + ["-c", path]


def test_a_directory_gives_what_its_configuration_gives(sandbox, provider):
    controller = sandbox.controller(provider).start()
    controller.agent().ask("Plan the trip", conversation="trip")
    history, archive = controller.dir / "log", sandbox.dir / "backup.tar"

    def compare():
        with archive.open("wb") as output:
            subprocess.run([BINARY, "export", "log/"], cwd=controller.dir, env=environment(),
                           stdout=output, check=True, timeout=DEADLINE)
        assert "trip.ndjson: ok" in run("verify", archive).stdout
        for command in COMMANDS:
            done = run(*command, history)
            assert (done.returncode, done.stderr) == (0, "")
            assert done.stdout == run(*with_file(command, controller.config_path)).stdout != ""

    compare()
    controller.quit()
    compare()


def test_a_history_from_before_checkpoints_is_listed(tmp_path):
    history = shutil.copytree(ROOT / "t/samples/1.0.0/history", tmp_path / "history")
    assert "tools-gemini" in run("conversations", history).stdout


@pytest.mark.parametrize("command", [*COMMANDS, ["export"]], ids=" ".join)
def test_a_wrong_directory_is_refused_and_left_as_it_is(tmp_path, command):
    for path, cause in (tmp_path, "holds no history"), (tmp_path / "missing", "No such file"):
        done = run(*command, path)
        assert (done.returncode, done.stdout) == (1, "")
        assert str(path) in done.stderr and cause in done.stderr
    assert list(tmp_path.iterdir()) == []
    assert run(*command, tmp_path, "-c", "tightbeam.conf").returncode == 2
