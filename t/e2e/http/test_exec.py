"""tightbeam exec, with commands that stand in for agents. test_exec_agents.py has the real ones."""

import json
import os
import re
import signal
import socket
import subprocess

import pytest

from fakes import DEADLINE
from fakes.certificates import Authority
from harness import BINARY, procfs
from harness.exec_rig import OTHER_KEYS, post_with_curl, write_script
from harness.http_api import HttpApi
from harness.process import environment, run
from harness.sandbox import model
from harness.terminal import CTRL_C, Terminal
from harness.waiting import becomes_true


def execute(api, *command, env=None, stdin=""):
    return run("exec", "-c", api.controller.config_path, "--", *command, env=env, stdin=stdin)


def variables(api, env=None):
    done = execute(api, "env", "-0", env=env)
    assert done.returncode == 0, done.stderr
    return dict(entry.split("=", 1) for entry in done.stdout.split("\0")[:-1])


@pytest.fixture
def with_codex(sandbox):
    """An environment whose codex prints its arguments, and whose TMPDIR is empty."""
    directory = sandbox.dir / "it's a $bin"
    for name in "codex", "npx", "npm":
        write_script(directory / name, 'printf "%s\\n" "$@"')
    (sandbox.dir / "t m p").mkdir()
    return {"PATH": f"{directory}:{os.environ['PATH']}", "TMPDIR": str(sandbox.dir / "t m p")}


def test_the_sdks_variables_point_at_the_instance(api):
    env = variables(api, {"ANTHROPIC_API_KEY": "sk-own", "OPENAI_BASE_URL": "http://127.0.0.1:1"})
    origin = f"http://{api.address}"
    assert env["ANTHROPIC_BASE_URL"] == env["GOOGLE_GEMINI_BASE_URL"] == origin
    assert env["OPENAI_BASE_URL"] == origin + "/v1"
    assert {name for name, value in env.items() if api.token in value} == {
        "ANTHROPIC_API_KEY", "ANTHROPIC_AUTH_TOKEN", "OPENAI_API_KEY", "GEMINI_API_KEY",
    }


def test_keys_and_other_routes_are_removed_and_the_rest_stays(api):
    routes = "CLAUDE_CODE_USE_BEDROCK", "GOOGLE_GENAI_USE_VERTEXAI", "ANTHROPIC_VERTEX_BASE_URL"
    kept = {"GITHUB_TOKEN": "a", "ANTHROPIC_MODEL": "b", "AWS_SECRET_ACCESS_KEY": "c=d\n"}
    env = variables(api, dict.fromkeys([*OTHER_KEYS, *routes], "sk-own") | kept)
    assert [name for name, value in env.items() if "sk-own" in value] == []
    assert kept.items() <= env.items()


@pytest.mark.parametrize("before, after", [
    ({}, ["127.0.0.1", "127.0.0.1"]),
    ({"NO_PROXY": "a"}, ["a,127.0.0.1", "a,127.0.0.1"]),
    ({"no_proxy": "*", "NO_PROXY": "b"}, ["*", "b,127.0.0.1"]),
])
def test_a_proxy_is_not_used_for_the_instance(api, before, after):
    env = variables(api, before)
    assert [env["no_proxy"], env["NO_PROXY"]] == after


@pytest.mark.parametrize("host, token_file", [
    ("127.0.0.1", None), ("localhost", "token"), ("0.0.0.0", "token"), ("[::]", "token"),
])
def test_a_client_reaches_the_model(sandbox, protocol, host, token_file):
    listen = sandbox.free_address().replace("127.0.0.1", host)
    api = HttpApi(sandbox, protocol, {"http.listen": listen, "grpc.token_file": token_file}).start()
    done = execute(api, *post_with_curl(protocol))
    assert protocol.read_whole(json.loads(done.stdout)).text == "OK"


@pytest.mark.parametrize("names, host", [
    ("IP:127.0.0.1", "127.0.0.1"), ("DNS:*.a.test,DNS:localhost", "localhost"),
])
def test_a_client_trusts_the_certificate(sandbox, protocol, names, host):
    authority = Authority(sandbox.dir / "ca", names)
    both = sandbox.dir / "both.pem"
    both.write_text("".join(f.read_text() for f in (authority.cert, authority.ca, authority.key)))
    api = HttpApi(sandbox, protocol, {"http.tls_cert": both, "http.tls_key": both}).start()
    assert variables(api)["ANTHROPIC_BASE_URL"].startswith(f"https://{host}:")
    done = execute(api, *post_with_curl(protocol))
    assert protocol.read_whole(json.loads(done.stdout)).text == "OK"

    other = Authority(sandbox.dir / "other")
    env = {"NODE_EXTRA_CA_CERTS": str(other.ca)}
    bundle = execute(api, "sh", "-c", 'cat "$NODE_EXTRA_CA_CERTS"', env=env).stdout
    assert other.ca.read_text() in bundle and "PRIVATE KEY" not in bundle


@pytest.mark.parametrize("listen, complaint", [
    (None, "the HTTP API is off; add http = "),
    ("unix:http.sock", "http.listen is a unix socket"),
    ("free", "no instance is running at http://127.0.0.1:"),
    ("taken", "so another program listens at"),
])
def test_without_an_instance_the_command_is_not_run(sandbox, listen, complaint):
    with socket.create_server(("127.0.0.1", 0)) as other:
        ports = {"free": sandbox.free_address(), "taken": "%s:%d" % other.getsockname()}
        controller = sandbox.controller(changes={"http.listen": ports.get(listen, listen)})
        done = run("exec", "-c", controller.config_path, "echo", "ran")
    assert (done.returncode, done.stdout) == (1, "")
    assert complaint in done.stderr


def test_wrong_usage_and_a_missing_command_or_token(api):
    assert run("exec", "-c", api.controller.config_path).returncode == 2
    missing = execute(api, "no-such-agent")
    assert missing.returncode == 127 and 'cannot run "no-such-agent"' in missing.stderr
    assert execute(api, "/dev/null").returncode == 126
    (api.controller.dir / "token").unlink()
    assert "grpc.token_file: " in execute(api, "true").stderr


@pytest.mark.parametrize("command, status", [
    (["sh", "-c", "cat; ulimit -n; ls /proc/self/fd; exit 7"], 7),
    (["grep", "^Sig[IB]", "/proc/self/status"], 0),
])
def test_the_command_starts_as_it_would_directly(api, with_codex, command, status):
    shell = ["prlimit", "--nofile=500:", "env", "--ignore-signal=USR1", "--block-signal=USR2"]
    direct, behind = (
        subprocess.run(
            [*shell, *prefix, *command], input="piped\n", env=environment(with_codex),
            capture_output=True, encoding="utf-8", timeout=DEADLINE,
        )
        for prefix in ([], [BINARY, "exec", "-c", api.controller.config_path])
    )
    assert (behind.returncode, behind.stdout, behind.stderr) == (status, direct.stdout, "")


def test_the_command_has_the_terminal(api):
    script = "trap 'exit 5' INT; read -r line; echo \"got $line\"; read -r line"
    with Terminal(BINARY, "exec", "-c", api.controller.config_path, "sh", "-c", script) as terminal:
        terminal.type("this\r")
        terminal.expect("got this")
        terminal.type(CTRL_C)
        assert terminal.wait() == 5


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_temporary_files_go_however_the_command_ends(api, with_codex, number):
    command = [BINARY, "exec", "-c", api.controller.config_path, "sh", "-c", "echo; exec sleep 600"]
    key = "sk-" + os.urandom(16).hex()
    env = environment(with_codex | {"OPENAI_API_KEY": key})
    with subprocess.Popen(command, env=env, stdout=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            assert len(os.listdir(env["TMPDIR"])) == 1
            [remover] = subprocess.check_output(
                ["pgrep", "-f", f"exec -c {api.controller.config_path}"], text=True
            ).split()
            assert key.encode() not in procfs.read(int(remover), "environ")
        finally:
            process.send_signal(number)
        assert process.wait(DEADLINE) == -number
    assert becomes_true(lambda: not os.listdir(env["TMPDIR"]) and not procfs.is_alive(int(remover)))


@pytest.mark.parametrize("command, shown", [
    (["codex", "a b"], ["FLAGS", "a b"]),
    (["sh", "-c", "codex 'a b'"], ["FLAGS", "a b"]),
    (["env", "A=/codex", "codex", "codex"], ["FLAGS", "codex"]),
    (["npx", "-y", "@openai/codex@latest", "a"], ["-y", "@openai/codex@latest", "FLAGS", "a"]),
    (["npx", "-p", "@openai/codex", "codex"], ["-p", "@openai/codex", "codex", "FLAGS"]),
    (["npm", "install", "@openai/codex"], ["install", "@openai/codex"]),
])
def test_codex_gets_its_flags(api, with_codex, command, shown):
    printed = execute(api, *command, env=with_codex).stdout
    flags = rf'-c\nmodel_provider=tightbeam\n-c\n.*"http://{api.address}/v1".*'
    assert re.sub(flags, "FLAGS", printed).splitlines() == shown
    assert api.token not in printed


@pytest.mark.parametrize("own, chosen", [
    ("anthropic/claude-x", "anthropic/claude-x"),
    ("tightbeam/other", "tightbeam/other"),
    ("anthropic/unknown", "tightbeam/main"),
    ("openai/claude-x", "openai/claude-x"),
    ("google/claude-x", "tightbeam/main"),
    ("openrouter/claude-x", "tightbeam/main"),
])
def test_opencode_keeps_a_model_that_the_instance_serves(sandbox, protocol, own, chosen):
    models = [model("main", aliases=["claude-*"]), model("other", provider="gemini")]
    api = HttpApi(sandbox, protocol, {"models": models}).start()
    (sandbox.dir / "opencode").mkdir()
    (sandbox.dir / "opencode/opencode.jsonc").write_text(
        f'{{"$schema": "a//b\\"", // "model": "x/y"\n "model": /* , */ "{own}", }}'
    )
    env = {"XDG_CONFIG_HOME": str(sandbox.dir), "OPENCODE_CONFIG_CONTENT": '{"share": "disabled"}'}
    settings = json.loads(variables(api, env)["OPENCODE_CONFIG_CONTENT"])
    assert (settings["model"], settings["share"]) == (chosen, "disabled")
    assert settings["enabled_providers"] == ["openai", "anthropic", "google", "tightbeam"]
