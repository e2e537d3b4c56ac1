"""tightbeam exec --client: a token that lasts as long as its command."""

import contextlib
import json
import signal

import grpc
import pytest

from harness import BINARY, procfs
from harness.checkout import Checkout, family
from harness.clients import ClientsRig
from harness.contract import pb
from harness.exec_rig import post_with_curl
from harness.http_client import HttpClient
from harness.isolation import Shell, require_bubblewrap
from harness.sandbox import model
from harness.waiting import becomes_true

ENDED = 'a command of client "ci" has ended'


@pytest.fixture
def rig(sandbox):
    clients = {"ci": {"token_file": None, "models": ["main"]}, "web": {}}
    return ClientsRig(sandbox, clients, {"models": [model("main"), model("other")]}).start()


@pytest.fixture
def shell(rig, sandbox):
    return Shell(rig.controller, sandbox.dir)


@pytest.fixture(params=["plain", "isolated"])
def flags(request):
    if request.param == "plain":
        return ["--client", "ci"]
    require_bubblewrap()
    return ["--client", "ci", "--isolate"]


@contextlib.contextmanager
def running(shell, *flags):
    """A command that ends at the end of its input, and its token."""
    with shell.start(*flags, "sh", "-c", "printenv OPENAI_API_KEY; exec cat") as process:
        try:
            yield process, process.stdout.readline().strip()
        finally:
            process.kill()


def status(rig, token):
    with contextlib.closing(HttpClient(rig.api.address, rig.api.protocol, token)) as http:
        return http.get("/v1/models").finish().status


def test_the_command_is_that_client(rig, shell, flags, protocol):
    done = shell.run(*flags, *post_with_curl(protocol))
    assert protocol.read_whole(json.loads(done.stdout)).text == "OK"
    assert {name: len(rig.controller.histories(name)) for name in rig.tokens} == {
        name: int(name == "ci") for name in rig.tokens}
    settings = json.loads(shell.run(*flags, "printenv", "OPENCODE_CONFIG_CONTENT").stdout)
    assert list(settings["provider"]["tightbeam"]["models"]) == ["main"]


@pytest.mark.parametrize("is_killed", [False, True])
def test_the_token_ends_with_its_own_command(rig, shell, flags, is_killed):
    with running(shell, *flags) as (process, token), running(shell, *flags) as (_, other):
        assert status(rig, token) == 200
        processes = family(process.pid)
        if is_killed:
            process.kill()
        else:
            process.stdin.close()
        assert process.wait() == (-signal.SIGKILL if is_killed else 0)
        assert becomes_true(lambda: status(rig, token) == 401)
        assert becomes_true(lambda: not any(map(procfs.is_alive, processes)))
        assert status(rig, other) == 200


def test_our_own_agent_calls_as_that_client(rig, shell):
    chat = [str(BINARY), "chat", "--controller", rig.controller.address, "Hi"]
    assert shell.run("--client", "ci", *chat).stdout == "OK\n"
    assert rig.history("ci").records()[0]["client"] == "ci"
    shell.run("--client", "ci", *chat, "--token-file", str(rig.controller.dir / "tokens/web"))
    assert rig.history("web").records()[0]["client"] == "web"
    done = shell.run("--client", "ci", "env", "TIGHTBEAM_TOKEN=two words", *chat)
    assert done.returncode == 1 and "TIGHTBEAM_TOKEN" in done.stderr and "two" not in done.stderr


def test_a_subscription_ends_with_the_token(rig, shell):
    with running(shell, "--client", "ci") as (_, token):
        agent = rig.controller.agent(token=token)
        subscribe = agent.method("Subscribe")
        call = subscribe(pb.SubscribeRequest(), timeout=agent.deadline, metadata=agent.metadata)
        call.initial_metadata()
        assert agent.ask("Hi") == "OK" and call.is_active()
    assert call.code() == grpc.StatusCode.UNAUTHENTICATED


def test_the_token_outlasts_a_reload_and_the_server_but_not_its_client(rig, shell):
    with running(shell, "--client", "ci") as (_, token):
        rig.reload({"new": {}})
        assert status(rig, token) == 200
        rig.controller.kill_worker("server")
        assert status(rig, token) == 200
        rig.reload({"ci": None})
        assert status(rig, token) == 401


def test_the_token_is_in_no_argument_log_or_file(rig, shell, flags, sandbox):
    with running(shell, *flags) as (process, token):
        assert rig.controller.agent(token=token).ask("Hi") == "OK"
        for pid in family(process.pid) + list(rig.controller.master.family()):
            assert token.encode() not in procfs.read(pid, "cmdline")
        files = [path for path in sandbox.dir.rglob("*") if path.is_file()]
        assert not [path for path in files if token.encode() in path.read_bytes()]
    rig.controller.log.wait(ENDED)
    assert token not in rig.controller.log.text


@pytest.mark.parametrize("args, complaint", [
    ([], "has clients; say which one the command is, with --client NAME"),
    (["--isolate"], "with --client NAME"),
    (["--client", "nobody"], 'the instance has no client named "nobody"'),
    (["--client", "default"], 'the instance has no client named "default"'),
    (["--client", "c" * 64], "--client needs a name of 1 to 63"),
])
def test_without_a_client_the_command_is_not_run(shell, args, complaint):
    done = shell.run(*args, "echo", "ran")
    assert (done.returncode, done.stdout) == (1, "") and complaint in done.stderr


@pytest.mark.parametrize("before, after", [
    (["--exec", "--client", "ci"], []),
    (["--client=ci", "--isolate", "--exec"], ["--share-env", "A", "--"]),
])
def test_auto_run_takes_the_flags(sandbox, protocol, before, after):
    checkout, fake = Checkout(sandbox.dir), sandbox.provider("anthropic")
    checkout.use(fake)
    if "--isolate" in before:
        require_bubblewrap()
    done = checkout.run(*before, *after, *post_with_curl(protocol, "claude-sonnet-5-5"))
    assert protocol.read_whole(json.loads(done.stdout)).text == "OK"
    [record] = checkout.local.glob("log/clients/ci/conversations/*.ndjson")
    assert f"the record is {record}" in done.stderr and checkout.leftovers() == []
    assert "used 1 turn;" in done.stderr


@pytest.mark.parametrize("args, complaint", [
    (["--isolate", "claude"], "need --exec"),
    (["--exec", "--isolate"], "needs a command"),
    (["--exec", "--client"], "needs a command"),
    (["--exec", "--client", 'a"; }', "true"], "--client needs a name"),
])
def test_auto_run_refuses_wrong_flags(sandbox, args, complaint):
    done = Checkout(sandbox.dir).run(*args)
    assert done.returncode == 2 and complaint in done.stderr
