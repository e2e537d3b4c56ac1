"""No file in the directory of a model, a channel or an MCP server is passed over in silence."""

import os

import pytest

from harness.mcp_rig import Rig

NO_VALUE = {
    "empty": lambda path: path.write_bytes(b""),
    "blank": lambda path: path.write_bytes(b" \r\n\t\n"),
    "a BOM": lambda path: path.write_bytes(b"\xef\xbb\xbf"),
    "a no-break space": lambda path: path.write_text("\xa0", encoding="utf-8"),
    "a directory": lambda path: path.mkdir(),
    "a link to nothing": lambda path: path.symlink_to("missing"),
    "a pipe": os.mkfifo,
}
NO_WARNING = "warn (?!master: .* not available)"


@pytest.fixture
def proxy(sandbox, provider):
    """Catches the connection that a default URL would make, so that none leaves this machine."""
    return sandbox.proxy(provider)


def replace(path, make):
    (path.rmdir if path.is_dir() else path.unlink)()
    make(path)


def test_a_models_base_url_with_no_value_is_refused(sandbox, provider, proxy):
    controller = sandbox.controller(provider, env={"HTTPS_PROXY": proxy.url}).start()
    controller.log.allow("error .*base-url")
    agent, path = controller.agent(), controller.credentials().path / "base-url"
    for form, make in NO_VALUE.items():
        replace(path, make)
        error = agent.start("hi").error()
        assert error.code == 500 and str(path) in error.message, form
    assert proxy.connections == provider.connections == 0


@pytest.mark.parametrize("form", NO_VALUE)
def test_a_channels_base_url_with_no_value_is_refused(sandbox, platform, proxy, form):
    controller = sandbox.chat_controller(platform)
    controller.env["HTTPS_PROXY"] = proxy.url
    path = controller.credentials("chat").path / "base-url"
    replace(path, NO_VALUE[form])
    controller.start().log.wait(f"warn channel-job: .*{path}")
    controller.log.expect(f"error .*{path}")
    assert proxy.connections == 0


def test_check_and_start_refuse_an_empty_base_url(sandbox, provider, proxy):
    daemon = sandbox.daemon(provider, env={"HTTPS_PROXY": proxy.url})
    daemon.credentials().set("base-url", "\n")
    for command in ("check", "start"):
        done = daemon.run(command)
        assert done.returncode == 1 and "llm/base-url is empty" in done.stderr


def test_a_models_unread_and_empty_files_get_one_warning_each(controller, agent):
    credentials = controller.credentials()
    credentials.fill({"endpoint": "SECRET", ".env": "SECRET", "max-tokens": "", "ca.crt": "\n"})
    assert agent.ask("one") == agent.ask("two") == "OK"
    credentials.set("api-key", None)
    credentials.set("key", "SECRET")
    agent.start("three").error()
    controller.log.expect("error .*api-key is missing")
    before_error = controller.log.text.split("main/key is not read")[0]
    assert before_error != controller.log.text and "SECRET" not in controller.log.text
    for warning in ("max-tokens is empty", "ca.crt is empty"):
        assert before_error.count(warning) == 1
    for name in ("endpoint", ".env"):  # Once more, together with the new file.
        assert before_error.count(f"main/{name} is not read; remove it, or rename it to") == 2


def test_a_channels_unread_file_gets_a_warning_and_no_new_connection(chatting):
    chatting.credentials("chat").set("api-url", "SECRET")
    chatting.log.wait("warn channel-job: .*chat/api-url is not read; .* base-url or ca.crt")
    assert not chatting.log.find("the credential directory has changed")


def test_unread_mcp_files_are_named_in_the_log_and_by_check(sandbox, provider):
    rig = Rig(sandbox, provider, a=sandbox.mcp("json", "work"))
    names = ["a/tools.json", "a/allowed_tools", "a/.tools", "a/..tools", "tools", "..tools"]
    for name in names:
        (rig.daemon.mcp_dir / name).write_text("SECRET")
    (rig.daemon.mcp_dir / "a/nested").mkdir()
    rig.daemon.credentials().set("url", "SECRET")
    paths = [rig.daemon.mcp_dir / name for name in names + ["a/nested", "../llm/url"]]

    done = rig.daemon.run("check")
    assert done.returncode == 0 and "  ok\n" not in done.stdout
    assert rig.start().offered() == rig.offered() == ["local", "work"]
    for path in map(os.path.normpath, paths):
        assert f"  WARN {path} is not read" in done.stderr
        rig.daemon.log.wait(f"warn .*: {path} is not read")
    assert len(rig.daemon.log.find("warn mcp: .*tools.json")) == 1
    assert "SECRET" not in done.stderr + rig.daemon.log.text


def test_empty_mcp_files_are_named(sandbox, provider):
    server = sandbox.mcp("json", "work")
    server.token = None
    rig = Rig(sandbox, provider, a=server)
    rig.dirs["a"].fill({"auth_token": "\n", "tools": "", "ca.crt": ""})
    warnings = rig.daemon.run("check").stderr
    assert rig.start().offered() == ["local"]
    for name in ("auth_token", "tools", "ca.crt"):
        assert f"a/{name} is empty" in warnings
        rig.daemon.log.wait(f"warn mcp: .*a/{name} is empty")


def test_many_unread_files_are_counted_and_a_name_stays_text(sandbox, provider):
    daemon = sandbox.daemon(provider)
    daemon.credentials().fill({f"\x1b\nforged{n}": "" for n in range(103)})
    lines = daemon.run("check").stderr.splitlines()
    assert len(lines) == 101 and all(line.startswith("  WARN /") for line in lines)
    assert "\\x1b\\x0aforged0 is not read" in lines[0] and "has 3 more files" in lines[-1]


def test_a_secret_as_kubernetes_mounts_it_gets_no_warning(sandbox, provider):
    rig = Rig(sandbox, provider, a=sandbox.mcp("json", "work"))
    for directory in (rig.daemon.credentials().path, rig.dirs["a"].path):
        files = list(directory.iterdir())
        version = directory / "..2026_12_25_10_00_00.123456789"
        version.mkdir()
        (directory / "..data").symlink_to(version.name)
        for path in files:
            path.rename(version / path.name)
            path.symlink_to(f"..data/{path.name}")
    assert rig.daemon.run("check").stderr == ""
    assert rig.start().call("work") == ("work ran", False)
    assert rig.daemon.log.find(NO_WARNING) == []


def test_an_allowlist_that_is_not_utf8_is_named_and_still_loads(sandbox, provider):
    rig = Rig(sandbox, provider, a=sandbox.mcp("json", "read", "delete"))
    rig.dirs["a"].set("tools", "read\ncaf\xe9\n".encode("latin-1"))
    assert "a/tools:2: this line is not UTF-8" in rig.daemon.run("check").stderr
    assert rig.start().offered() == ["local", "read"]
