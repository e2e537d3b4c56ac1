"""deploy/examples/sidecar.yaml as it is, with an agent's image built from the example too."""

import contextlib
import secrets
from pathlib import Path

import pytest

from fakes.mcp import FakeMcp
from fakes.provider import FakeProvider
from fakes.script import ToolCall

from .installation import fake_keys, process_in, secret
from .site import DEPLOY
from .tool import eventually

SOCKET = "/run/tightbeam/tightbeam.sock"
SEARCH = Path(__file__).with_name("search.sh").read_text()
SOCKETS = "cd /proc/net && grep -H '' tcp* udp* unix"
TCP_LISTEN, UNIX_LISTEN = "0A", "00010000"


class Pod:
    def __init__(self, namespace, *its_secrets):
        self.namespace = namespace
        namespace.apply(*its_secrets)
        eventually(lambda: namespace.items("serviceaccounts"), "the namespace admits pods")
        namespace.kubectl("apply", "-f", DEPLOY / "examples/sidecar.yaml")

    def wait_runtime(self):
        try:
            eventually(lambda: "a runtime has connected" in self.log(), "the runtime has connected")
        finally:
            # pytest shows this after a failure.
            print(self.namespace.kubectl("events").stdout, self.log())

    def log(self):
        return self.namespace.kubectl("logs", "agent", "--all-containers", check=False).stdout

    def daemon(self, *arguments):
        command = "exec", "agent", "-c", "daemon", "--", "tightbeam-daemon"
        return self.namespace.kubectl(*command, *arguments).stdout

    def call(self, tool, **arguments):
        """Has the model call a tool, and returns the result that the model gets."""
        self.provider.reply(ToolCall(tool, arguments))
        self.provider.reply("Done")
        assert self.daemon("send", "Go on") == "Done\n\n"
        kind, _, text = self.provider.last.dialogue[-1]
        assert kind == "result"
        return text

    def bash(self, command):
        """The lines of its output. It must succeed."""
        *lines, status = self.call("bash", command=command).splitlines()
        assert status == "exit code: 0", lines
        return lines

    def job(self):
        return process_in(self.namespace.get("pod", "agent"), "llm job")


@pytest.fixture(scope="module")
def echo_pod(site, agent_image):
    """It has no MCP Secret, and may still be starting."""
    return Pod(site.cluster.namespace("sidecar-echo"), secret("agent-llm", {"provider": "echo"}))


@pytest.fixture(scope="module")
def pod(site, authority, echo_pod):
    """It starts beside the other, to save time. Its Secrets lead to its `provider` and `mcp`."""
    with (
        contextlib.closing(FakeProvider("anthropic", authority.server_context())) as provider,
        contextlib.closing(FakeMcp("stream", "look_up", tls=authority.server_context())) as mcp,
    ):
        mcp.token = "sk-" + secrets.token_hex(24)  # The shape that the search knows.
        server = {"url": site.network.expose(mcp.url), "auth_token": mcp.token}
        pod = Pod(
            site.cluster.namespace("sidecar"),
            secret("agent-llm", fake_keys(provider, site.network)),
            secret("agent-mcp-search", server),
        )
        pod.provider, pod.mcp = provider, mcp
        pod.wait_runtime()
        # From here on, the Job and the mcp worker hold the credentials.
        assert pod.call("look_up", q="tides") == "look_up ran"
        yield pod
    assert provider.refusals == mcp.refusals == []


def test_a_turn_runs_a_tool_with_the_config_maps_prompt_and_is_logged(pod):
    assert pod.bash("echo $((6 * 7)) >answer && cat $PWD/answer && pwd") == ["42", "/workspace"]
    prompt = pod.namespace.get("configmap", "agent-prompt")["data"]["agent.md"]
    assert pod.provider.last.system == prompt
    assert r"42\n/workspace" in pod.daemon("logs")
    assert pod.mcp.calls == [("look_up", {"q": "tides"})]


def test_bash_finds_the_decoys_that_it_planted_but_no_credential(pod):
    job = pod.job()
    found = {tuple(line.split()) for line in pod.bash(SEARCH)}
    assert pod.job() == job

    places = "file", "environment", "arguments", "memory"
    decoys = {place: f"sk-{number:048}" for number, place in enumerate(places, 1)}
    assert found >= set(decoys.items())
    assert {value for _, value in found} == set(decoys.values())


def test_bash_sees_none_of_the_daemons_processes_or_mounts(pod):
    titles = "\n".join(pod.bash("ps -o args"))
    assert "tightbeam --tools" in titles
    assert "tightbeam:" not in titles and "tightbeam-daemon" not in titles
    mounts = dict(map(str.split, pod.bash("cut -d ' ' -f 2,4 /proc/mounts")))
    assert mounts["/run/tightbeam"].startswith("ro,")
    assert [path for path in mounts if "secrets" in path or "/var/log" in path] == []
    assert pod.bash("ls -A /run/tightbeam") == ["tightbeam.sock"]


def listeners(lines):
    """All in the kernel's tables that could take a connection or a datagram."""
    found = set()
    for line in lines:
        table, _, row = line.partition(":")
        fields = row.split()
        if fields[0] in ("sl", "Num"):
            continue
        if table == "unix":
            # The eighth field is the name, which is all that a datagram socket needs.
            found.update(fields[7:8] or (["unnamed"] if fields[3] == UNIX_LISTEN else []))
        elif table.startswith("udp") or fields[3] == TCP_LISTEN:
            found.add(f"{table} {fields[1]}")
    return found


def test_bash_finds_no_listener_but_the_socket_until_it_opens_one(pod):
    job = pod.job()
    assert listeners(pod.bash(SOCKETS)) == {SOCKET}
    opened = pod.bash(f"httpd -p 127.0.0.1:8080 -h /tmp && {SOCKETS}")
    assert listeners(opened) == {SOCKET, "tcp 0100007F:1F90"}
    assert pod.job() == job


def test_the_pod_needs_no_mcp_secret_and_stops_without_being_killed(echo_pod):
    echo_pod.wait_runtime()
    assert "hello there" in echo_pod.daemon("send", "hello there")
    events = echo_pod.namespace.watch("pods", "")
    echo_pod.namespace.kubectl("delete", "pod", "agent")
    status = events()[-1]["object"]["status"]
    containers = status["initContainerStatuses"] + status["containerStatuses"]
    assert [each["state"]["terminated"]["exitCode"] for each in containers] == [0, 0]
