"""The signing key that auto/run and an installation make, and auto/run's link to its console."""

import contextlib
import re
import subprocess
import urllib.error
import urllib.request

import pytest

from fakes import DEADLINE
from harness import ROOT, procfs
from harness.checkout import Checkout, family
from harness.console import Console
from harness.http_api import HttpApi
from harness.isolation import Shell, require_bubblewrap
from harness.waiting import becomes_true

MAKE_KEY = ROOT / "auto/make-signing-key"
LINK = re.compile(r"the console is at (http://127\.0\.0\.1:\d+)/#token=(\w+)$")
MODES = {
    "chat": [],
    "agent": ["--agent"],
    "exec": ["--exec", "sh", "-c", "echo started >&2; cat"],
}


def public_key_of(directory):
    command = ["openssl", "pkey", "-pubout", "-in", directory / "signing-key.pem"]
    return subprocess.check_output(command, text=True)


def read_link(process):
    """The origin and the token."""
    for line in process.stderr:
        if match := LINK.search(line):
            return match.groups()
    pytest.fail("auto/run printed no link")


def status_of(origin, token):
    headers = {"Authorization": f"Bearer {token}"}
    request = urllib.request.Request(f"{origin}/api/status", headers=headers)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(request, timeout=DEADLINE) as response:
            return response.status
    except urllib.error.HTTPError as error:
        with error:
            return error.code


@pytest.mark.parametrize("mode", MODES)
def test_the_link_signs_in_and_its_token_is_nowhere_else(sandbox, mode):
    checkout = Checkout(sandbox.dir)
    with checkout.start(*MODES[mode]) as process:
        origin, token = read_link(process)
        assert (status_of(origin, token), status_of(origin, token[::-1])) == (200, 401)
        if mode == "exec":
            assert "started\n" in process.stderr
        assert becomes_true(lambda: not list(checkout.temp.glob("*/console-token")))
        assert checkout.files_holding(token) == []
        for pid in family(process.pid):
            with contextlib.suppress(OSError):  # It has ended, or only root may look.
                for name in "cmdline", "environ":
                    assert token.encode() not in procfs.read(pid, name)
        _, errors = process.communicate("hello\n", DEADLINE)
        assert process.returncode == 0, errors


def test_two_runs_at_once_each_have_a_console(sandbox):
    checkout = Checkout(sandbox.dir)
    with checkout.start() as chat, checkout.start("--agent") as agent:
        first, second = read_link(chat), read_link(agent)
        assert (status_of(*first), status_of(*second)) == (200, 200)
        assert status_of(first[0], second[1]) == 401
        for process in chat, agent:
            process.communicate("hello\n", DEADLINE)
            assert process.returncode == 0


def test_the_key_is_made_once(sandbox):
    checkout = Checkout(sandbox.dir)
    key, public = checkout.local / "signing-key.pem", checkout.local / "signing-key.pub.pem"
    assert f"signatures is {public}\n" in checkout.run("one").stderr
    made = key.read_bytes()
    assert key.stat().st_mode & 0o777 == 0o600
    public.unlink()
    assert checkout.run("--agent", "two").returncode == 0
    assert key.read_bytes() == made and public.read_text() == public_key_of(checkout.local)


def test_makers_that_race_agree_on_one_key(tmp_path):
    makers = [subprocess.Popen([MAKE_KEY, tmp_path], stderr=subprocess.DEVNULL) for _ in range(6)]
    assert [maker.wait(DEADLINE) for maker in makers] == [0] * 6
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "signing-key.pem", "signing-key.pub.pem",
    ]
    assert (tmp_path / "signing-key.pub.pem").read_text() == public_key_of(tmp_path)


def test_a_damaged_key_is_not_replaced(tmp_path):
    (tmp_path / "signing-key.pem").write_text("damaged")
    done = subprocess.run([MAKE_KEY, tmp_path], capture_output=True, text=True, timeout=DEADLINE)
    assert done.returncode == 1 and "restore it from a backup" in done.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["damaged"]


def test_isolation_hides_the_token_the_key_and_the_console(sandbox, protocol):
    require_bubblewrap()
    api = HttpApi(sandbox, protocol)
    console = Console(sandbox, api.controller)
    shell = Shell(api.controller, sandbox.dir)
    subprocess.run([MAKE_KEY, shell.cwd], check=True, capture_output=True)
    api.controller.configure({
        "console.token_file": console.token_file.rename(shell.cwd / "console-token"),
        "history.signing_key_file": shell.cwd / "signing-key.pem",
    })
    api.start()
    shell.check_only_isolation_stops({
        "token": "grep -q . console-token", "key": "grep -q PRIVATE signing-key.pem",
        "console": f"bash -c ': <>/dev/tcp/{console.address.replace(':', '/')}'",
    })
