"""Each place where a value is read applies the rule of its kind. t/unit/conf has the rules."""

import pytest

from harness.checkout import Checkout
from harness.mcp_rig import Rig
from harness.process import run

SECRET = "hidden-0123456789abcdef"


def test_a_models_directory(controller, agent, provider):
    credentials = controller.credentials()
    controller.log.allow("error llm-job: ")
    for name, value, cause in (
        ("api-key", f"ANTHROPIC_API_KEY={SECRET}", "NAME=value"),
        ("model", f"\u201c{SECRET}\u201d", "in quotes"),
        ("base-url", f"{provider.base_url}/{SECRET}\u00a0", "no-break space"),
        ("provider", "anthropic\u200b", "invisible"),
        ("max-tokens", "010", "no zero first"),
        ("max-tokens", "8.000", "digits alone"),
    ):
        path = credentials.path / name
        before = path.read_bytes() if path.exists() else None
        credentials.set(name, value.encode())
        message = agent.start("hi").error().message
        assert message.startswith(f"{path} is not") and cause in message
        assert SECRET not in message + controller.log.text
        credentials.set(name, before)
    assert provider.connections == 0 and agent.ask() == "OK"


def test_a_bots_directory(sandbox, platform):
    controller = sandbox.chat_controller(platform)
    controller.credentials("chat").set("bot-token", f"'{SECRET}'")
    controller.start().log.expect("bot-token is not a key or token .*in quotes")
    assert SECRET not in controller.log.text


def test_an_mcp_servers_directory(sandbox, provider):
    server = sandbox.mcp("bare", "work")
    rig = Rig(sandbox, provider, a=server, b=server)
    rig.dirs["a"].set("auth_token", f"Bearer {SECRET}")
    rig.dirs["b"].set("url", f"{server.url} # ours")
    done = rig.daemon.run("check")
    assert done.returncode == 1 and SECRET not in done.stderr
    assert "a/auth_token is not a key" in done.stderr and "remove that word" in done.stderr
    assert "b/url is not an http" in done.stderr and "a comment" in done.stderr


@pytest.mark.parametrize("name", ["token", "main.id"])
def test_the_agents_token_and_a_jobs_id(sandbox, name):
    controller = sandbox.external_controller(changes={"grpc.token_file": "token"})
    controller.configure({})
    (controller.dir / "token").write_text(SECRET)
    path = controller.dir / name
    path.write_text(f'"{SECRET}"\n')
    for done in (
        controller.command("-t"),
        run("chat", "--controller", controller.address, "--token-file", path, "hi"),
    ):
        assert done.returncode == 1 and SECRET not in done.stderr
        assert f"{path} is not a key or token" in done.stderr and "in quotes" in done.stderr


@pytest.mark.parametrize("setting, message", [
    ("daily_tokens = 500.000;", "daily_tokens has a separator"),
    ("model = \"'big'\";", "model is not a model's name: it is in quotes"),
    ('aliases = ["gpt-*\u00a0"];', "aliases has an entry that is not a plain value"),
])
def test_the_configuration(tmp_path, setting, message):
    text = f'models = ({{ name = "a"; secret_dir = "a";\n{setting} }});\n'
    (tmp_path / "a.conf").write_bytes(text.encode())
    done = run("-t", "-c", tmp_path / "a.conf")
    assert done.returncode == 1 and f"a.conf:2: {message}" in done.stderr


def test_a_jobs_environment(tmp_path):
    (tmp_path / "a.conf").write_text('job = { name = "a"; };\n')
    done = run("-t", "-c", tmp_path / "a.conf", env={"TIGHTBEAM_JOB_ID": f'"{SECRET}"'})
    assert done.returncode == 1 and SECRET not in done.stderr
    assert "TIGHTBEAM_JOB_ID is not" in done.stderr and "in quotes" in done.stderr


@pytest.mark.parametrize("variable, mode", [
    ("ANTHROPIC_API_KEY", []), ("TIGHTBEAM_MODEL", ["--agent"]), ("ANTHROPIC_BASE_URL", ["--exec"]),
])
def test_auto_run_names_the_variable(sandbox, provider, variable, mode):
    checkout = Checkout(sandbox.dir)
    checkout.use(provider)
    checkout.env[variable] = '"big"' if variable == "TIGHTBEAM_MODEL" else f'"{SECRET}"'
    done = checkout.run(*mode, "true")
    assert done.returncode == 1 and SECRET not in done.stderr
    assert f"auto/run: {variable} is not" in done.stderr and "in quotes" in done.stderr
    assert provider.connections == 0 and checkout.leftovers() == []
