"""Files as people save and name them: each works, or a message names the cause."""

import pytest

from harness.figures import status
from harness.mcp_rig import Rig
from harness.process import run

FORMS = {
    "CRLF and BOM": lambda text: ("\ufeff" + text.replace("\n", "\r\n")).encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "no last newline": lambda text: text.rstrip().encode(),
}
UTF16 = ("utf-16", "utf-16-be")
TOKEN = "0123456789abcdef0123456789ABCDEF"


@pytest.mark.parametrize("form", FORMS)
def test_the_configuration_its_token_and_a_job_id(sandbox, form):
    controller = sandbox.external_controller(changes={"grpc.token_file": "token"})
    for name in ("token", "main.id"):
        (controller.dir / name).write_bytes(FORMS[form](TOKEN + "\n"))
    controller.start()
    controller.configure({"models.0.description": "Café", "log_level": "DEBUG"})
    text = f"# First\n{controller.config_path.read_text()}# Last\n"
    controller.config_path.write_bytes(FORMS[form](text))
    assert controller.command("-s", "reload").returncode == 0
    assert status(controller)["models"][0]["description"] == "Café"
    turn = controller.agent(token=TOKEN).start("hi")
    controller.stand_in_job(job_id=TOKEN).answer("Hello")
    assert turn.text() == "Hello"


@pytest.mark.parametrize("form", FORMS)
def test_the_listeners_certificate_and_key(sandbox, authority, form):
    controller = sandbox.controller(changes={"grpc.tls_cert": "tls.crt", "grpc.tls_key": "tls.key"})
    for name, source in ("tls.crt", authority.cert), ("tls.key", authority.key):
        (controller.dir / name).write_bytes(FORMS[form](source.read_text()))
    assert "hi" in controller.start().agent(ca=authority.ca).ask("hi")


def test_utf16_and_a_settings_letter_case_are_named_by_the_check(sandbox):
    controller = sandbox.external_controller(changes={"grpc.token_file": "token"})
    (controller.dir / "token").write_text(TOKEN)
    controller.configure({})
    for path in (controller.config_path, controller.dir / "token", controller.dir / "main.id"):
        text = path.read_text()
        for encoding in UTF16:
            path.write_bytes(text.encode(encoding))
            done = controller.command("-t")
            assert done.returncode == 1 and f"{path} holds NUL bytes, as UTF-16" in done.stderr
        path.write_text(text)
    controller.config_path.write_text(controller.config_path.read_text().replace("grpc", "GRPC"))
    assert 'unknown setting "GRPC' in controller.command("-t").stderr


@pytest.mark.parametrize("line", ['log_level\xa0= "info";', "log_level = \u201cinfo\u201d;"])
def test_a_line_pasted_from_a_web_page_is_named(tmp_path, line):
    (tmp_path / "a.conf").write_bytes(f"# First\n{line}\n".encode())
    message = run("-t", "-c", tmp_path / "a.conf").stderr
    assert "a.conf:2: " in message and "no-break space or a curly quote" in message


def test_utf16_in_a_credential_directory_is_named(controller, agent, provider):
    credentials = controller.credentials()
    credentials.set("ca.crt", "\n")
    for path in list(credentials.path.iterdir()):
        text = path.read_text()
        path.write_bytes(text.encode("utf-16"))
        assert f"{path} holds NUL bytes, as UTF-16" in agent.start("hi").error().message
        path.write_text(text)
    controller.log.expect("error .*UTF-16")
    assert provider.connections == 0 and agent.ask() == "OK"


def test_a_misnamed_credential_file_is_not_taken_for_absent(controller, agent, provider):
    credentials = controller.credentials()
    for name in ("MAX-TOKENS", "max_tokens", "max-tokens.txt"):
        credentials.set(name, "321")
        message = agent.start("hi").error().message
        assert f"{name} would not be read; rename it to max-tokens" in message
        credentials.set(name, None)
    controller.log.expect("error .*would not be read")
    credentials.fill({"MAX_TOKENS": "1", "max-tokens": "321"})
    assert agent.ask() == "OK" and provider.last.max_tokens == 321


def test_check_names_a_misnamed_address(sandbox, provider):
    daemon = sandbox.daemon(provider)
    path = daemon.credentials().path
    (path / "base-url").rename(path / "BASE_URL")
    done = daemon.run("check")
    assert done.returncode == 1 and "rename it to base-url" in done.stdout + done.stderr


def test_a_misnamed_file_of_a_channel_is_named(sandbox, platform):
    controller = sandbox.chat_controller(platform)
    controller.credentials("chat").set("CA.crt", "")
    controller.start().log.wait("CA.crt would not be read; rename it to ca.crt")
    controller.log.expect("would not be read")


def test_mcp_allowlists(sandbox, provider):
    files = {
        "a": ("tools", FORMS["CR"]("a1\na2\n")), "b": ("tools", "b1\n".encode("utf-16")),
        "c": ("tools", "C1\nc2\n"), "d": ("Tools", "d1\n"), "e": ("tools.txt", "e1\n"),
    }
    servers = {name: sandbox.mcp("bare", *(f"{name}{n}" for n in (1, 2, 3))) for name in files}
    rig = Rig(sandbox, provider, **servers)
    for name, (file, content) in files.items():
        rig.dirs[name].set(file, content)
    assert rig.start().offered() == ["local", "a1", "a2", "c2"]
    for cause in (
        "b/tools holds NUL bytes, as UTF-16", 'server "c": it has no tool "C1"',
        "d/Tools would not be read", "e/tools.txt would not be read",
    ):
        rig.daemon.log.wait(f"warn .*{cause}")
