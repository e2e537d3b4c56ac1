"""An MCP server's directory: its allowlist, token and CA, and `tightbeam-daemon check`."""

import json

import pytest

from fakes.mcp import RpcError, text_result
from harness import procfs
from harness.mcp_rig import Rig


def test_a_call_outside_the_allowlist_never_reaches_the_server(sandbox, provider):
    server = sandbox.mcp("json", "read", "delete")
    rig = Rig(sandbox, provider, a=server)
    rig.dirs["a"].set("tools", "read\n")
    assert rig.start().offered() == ["local", "read"]
    assert rig.call("delete")[1] is True
    assert rig.call("read") == ("read ran", False)
    assert server.calls == [("read", {})]
    assert rig.shown("delete") == []


def test_allowlists_as_people_save_them(sandbox, provider):
    files = {
        "bom": (b"\xef\xbb\xbfbom1\r\nbom2\r\n", ["bom1", "bom2"]),
        "empty": (b"", []),
        "loose": (b"\n  loose1 \t\n\nloose3", ["loose1", "loose3"]),
        "near": (b"near\nNEAR1\nnear22\n", []),
    }
    servers = {name: sandbox.mcp("bare", *(f"{name}{n}" for n in (1, 2, 3))) for name in files}
    rig = Rig(sandbox, provider, **servers)
    for name, (content, _) in files.items():
        rig.dirs[name].set("tools", content)
    assert rig.start().offered()[1:] == [name for _, names in files.values() for name in names]


def test_an_allowlist_that_cannot_be_read_allows_nothing(sandbox, provider):
    rig = Rig(sandbox, provider, a=sandbox.mcp("bare", "one"), b=sandbox.mcp("bare", "two"))
    (rig.dirs["a"].path / "tools").mkdir()
    (rig.dirs["b"].path / "tools").symlink_to("missing")
    assert rig.start().offered() == ["local"]


def test_a_mounted_secret_is_one_server(sandbox, provider):
    server = sandbox.mcp("json", "work")
    rig = Rig(sandbox, provider, **{"..2026_01_02/a": server})
    (rig.daemon.mcp_dir / "..data").symlink_to("..2026_01_02")
    (rig.daemon.mcp_dir / "a").symlink_to("..data/a")
    assert rig.start().call("work") == ("work ran", False)
    assert rig.daemon.log.find("warn (?!master: .* not available)") == []


@pytest.mark.parametrize("flavor", ["json", "legacy"])
def test_a_wrong_token_is_named_and_can_be_mended(sandbox, provider, flavor):
    server = sandbox.mcp(flavor, "work")
    rig = Rig(sandbox, provider, a=server)
    rig.dirs["a"].set("auth_token", "a-token-that-is-wrong")
    assert rig.start().offered() == ["local"]
    rig.daemon.log.wait('warn mcp: server "a": .*401.*auth_token')
    assert "a-token-that-is-wrong" not in rig.daemon.log.text
    assert {each.status for each in server.refusals} == {401}
    server.refusals.clear()

    rig.dirs["a"].set("auth_token", server.token)
    assert rig.call("work") == ("work ran", False)


def test_only_the_mcp_worker_holds_a_token(sandbox, provider):
    server = sandbox.mcp("stream", "work")
    server.script("work", text_result(f"you sent {server.token}"), RpcError(1, server.token))
    rig = Rig(sandbox, provider, a=server).start()
    assert rig.call("work")[0].startswith("you sent ")
    assert rig.call("work")[1] is True

    daemon, token = rig.daemon, server.token.encode()
    assert rig.shown(server.token) == []
    assert server.token not in daemon.log.text + json.dumps(provider.last.body)
    assert token not in daemon.history().path.read_bytes()
    procfs.require_access(daemon.worker_pid("mcp"))
    others = daemon.master.family()
    del others[daemon.worker_pid("mcp")]
    assert len(others) >= 4
    assert [title for pid, title in others.items() if procfs.memory_holds(pid, token)] == []
    assert not procfs.memory_holds(daemon.worker_pid("mcp"), provider.api_key.encode())


def test_a_private_ca_serves_its_own_server(sandbox, provider, authority):
    rig = Rig(sandbox, provider, a=sandbox.mcp("json", "trusted", tls=authority),
              b=sandbox.mcp("json", "untrusted", tls=authority))
    rig.dirs["a"].set("ca.crt", authority.ca.read_bytes())
    assert rig.start().offered() == ["local", "trusted"]
    rig.daemon.log.wait('warn mcp: server "b": .*certificate')


def test_check_reports_each_directory_and_connects_to_none(sandbox, provider):
    server = sandbox.mcp("json", "work")
    daemon = Rig(sandbox, provider, good=server).daemon
    done = daemon.run("check")
    assert (done.returncode, done.stderr) == (0, "")
    assert f"{daemon.mcp_dir}/good\n  ok\n" in done.stdout

    daemon.mcp_server("a", server.url).set("url", None)
    daemon.mcp_server("b", "127.0.0.1/mcp")
    daemon.mcp_server("c", server.url, {"auth_token": "secret\r\nX-Other: header"})
    daemon.mcp_server("d", server.url, {"ca.crt": "not a certificate"})
    done = daemon.run("check")
    faults = [line for line in done.stderr.splitlines() if line.startswith("  FAIL ")]
    assert done.returncode == 1 and len(faults) == 4, done.stderr
    for fault, file in zip(faults, ["url", "url", "auth_token", "ca.crt"]):
        assert file in fault
    assert "X-Other" not in done.stderr and server.connections == 0


def test_a_servers_files_with_no_directory_of_their_own_are_reported(sandbox, provider):
    server = sandbox.mcp("json", "work")
    rig = Rig(sandbox, provider, good=server)
    (rig.daemon.mcp_dir / "url").write_text(server.url)
    fault = f"{rig.daemon.mcp_dir}/url belongs to no server"
    done = rig.daemon.run("check")
    assert done.returncode == 1 and f"  FAIL {fault}" in done.stderr
    assert rig.start().offered() == ["local", "work"]
    rig.daemon.log.wait(f"warn mcp: {fault}")
