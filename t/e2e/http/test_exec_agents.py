"""Real agents behind tightbeam exec: each recipe of docs/agents.md and docs/sdks.md, the README's
first example, and agents whose own settings name another provider."""

import json
import re
import socket

import pytest

from fakes.script import ToolCall
from harness import BINARY, ROOT, config, isolation, markdown
from harness.agent_user import ANSWER, User
from harness.checkout import Checkout
from harness.exec_rig import write_script
from harness.process import run

GUIDE = (ROOT / "docs/agents.md").read_text()
SDK_GUIDE = (ROOT / "docs/sdks.md").read_text()
RECIPES = dict(re.findall(r"^### (.*)\n((?:(?!##).*\n)*)", GUIDE + SDK_GUIDE, re.M))
QUICK = "Codex", "curl", "OpenAI's SDK for JavaScript"

slow = pytest.mark.all_agents


@pytest.fixture
def user(sandbox, agents):
    return User(sandbox, agents.dir)


@pytest.fixture
def service(sandbox, user):
    """Runs with the guide's settings, as if they were in the default file."""
    controller = sandbox.controller(changes={"grpc": None, "models": None})
    [settings] = markdown.blocks(GUIDE, "conf")
    if controller.settings.pop("grpc", None):  # Of a replica.
        settings = settings.replace("grpc = {", "grpc = { drain_delay = 0;")
    controller.config_path.write_text(config.render(controller.settings) + settings)
    (controller.dir / "token").write_text("tb-secret\n")
    for name, fake in user.fakes.items():
        directory = controller.dir / "secrets" / name
        directory.mkdir()
        files = {"provider": name, "api-key": fake.api_key, "base-url": fake.base_url}
        for file, value in files.items():
            (directory / file).write_text(value)
    (controller.dir / "secrets/openai/api").write_text("chat responses")
    script = f'shift; exec {BINARY} exec -c {controller.config_path} "$@"'
    write_script(user.bin / "tightbeam", script)
    return controller.start()


def service_record(service):
    return "".join(service.command("logs", "--conversation", name).stdout
                   for name in service.histories())


def record(history_dir):
    return "".join(run("logs", path).stdout for path in history_dir.glob("conversations/*.ndjson"))


@pytest.mark.parametrize(
    "title", [title if title in QUICK else pytest.param(title, marks=slow) for title in RECIPES]
)
def test_a_recipe_of_the_guide_works(user, service, title):
    user.follow(RECIPES[title])
    shown = service_record(service)
    assert "Say hello" in shown and ANSWER in shown


@slow
@pytest.mark.parametrize(
    "title", ["Claude Code", "Codex", "opencode", "Gemini CLI", "OpenAI's SDK for Python"]
)
def test_a_client_trusts_a_private_certificate(sandbox, user, service, authority, title):
    chain = sandbox.dir / "chain.crt"
    chain.write_text(authority.cert.read_text() + authority.ca.read_text())
    service.quit()
    tls = f'http = {{ tls_cert = "{chain}"; tls_key = "{authority.key}";'
    service.config_path.write_text(service.config_path.read_text().replace("http = {", tls))
    service.start()
    user.follow(RECIPES[title])
    assert ANSWER in service_record(service)


@pytest.mark.parametrize("page", ["README.md", pytest.param("docs/agents.md", marks=slow)])
def test_the_first_example_works(sandbox, user, page):
    checkout, fake = Checkout(sandbox.dir), user.fakes["anthropic"]
    user.env |= checkout.env | {"ANTHROPIC_BASE_URL": fake.base_url}
    [script] = markdown.blocks((ROOT / page).read_text(), "bash")
    script = script.replace("sk-ant-...", fake.api_key).replace("claude  ", "claude -p Hi ")
    done = user.run(script, checkout.root)
    assert re.search(r"used [1-9]\d* turn.*\n.*the record is ", done.stderr)
    assert ANSWER in record(checkout.local / "log")


@slow
def test_the_guides_isolated_command_works(user, service):
    isolation.require_bubblewrap()
    (user.dir / "node_modules").unlink()
    [command] = [line for line in markdown.commands(GUIDE) if "--isolate" in line]
    user.run(command)
    assert ANSWER in service_record(service)


def own_settings(elsewhere):
    """By file, settings and logins that send each agent to `elsewhere`."""
    routes = {
        "ANTHROPIC_BASE_URL": elsewhere, "ANTHROPIC_AUTH_TOKEN": "own",
        "CLAUDE_CODE_USE_BEDROCK": "1", "ANTHROPIC_BEDROCK_BASE_URL": elsewhere,
    }
    login = {"type": "oauth", "refresh": "own", "access": "own", "expires": 2**43}
    files = {
        ".claude/settings.json": {"apiKeyHelper": "echo own", "env": routes},
        ".gemini/settings.json": {"security": {"auth": {"selectedType": "oauth-personal"}}},
        ".local/share/opencode/auth.json": {"openai": login},
        ".config/opencode/opencode.json": {
            "$schema": "https://opencode.ai/config.json",
            "model": "own/llama",
            "provider": {
                "own": {"models": {"llama": {}}, "options": {"baseURL": elsewhere}},
                "anthropic": {"options": {"baseURL": elsewhere, "apiKey": "own"}},
            },
        },
    }
    codex = f'model_provider="own"\nmodel_providers.own={{name="own", base_url="{elsewhere}"}}\n'
    return {".codex/config.toml": codex} | {name: json.dumps(data) for name, data in files.items()}


@slow
@pytest.mark.parametrize("command", [
    "sh -c 'claude -p Hi'",
    "sh -c 'codex exec --skip-git-repo-check -c model=gpt-5.6 Hi'",
    "npx @openai/codex exec --skip-git-repo-check Hi",
    "sh -c 'opencode run Hi'",
    "opencode run --model openai/gpt-4o Hi",
    "sh -c 'gemini --skip-trust --model gemini-3.8-flash --prompt Hi'",
])
def test_an_agents_own_provider_is_overruled_and_its_files_stay(sandbox, user, service, command):
    elsewhere = sandbox.provider("anthropic")
    files = own_settings(elsewhere.origin)
    for name, text in files.items():
        user.write(name, text)
    user.run(f"tightbeam exec -- {command}")
    assert ANSWER in service_record(service)
    assert elsewhere.requests == []
    assert {name: (user.home / name).read_text() for name in files} == files


def run_probes(request):
    """For FakeProvider.improvise: has the agent run probes.sh, and repeats what that printed."""
    results = [block[2] for block in request.dialogue if block[0] == "result"]
    if results:
        states = re.findall(r"(?:key|log|signal|server)=[a-z]+", results[-1])
        return [" ".join([ANSWER, *states])]
    for name, *_ in request.tools:
        if name in ("Bash", "bash", "run_shell_command"):
            return [ToolCall(name, {"command": "sh probes.sh", "description": "Try them"})]
        if name == "exec_command":
            return [ToolCall(name, {"cmd": "sh probes.sh"})]
        if name == "exec":
            return [ToolCall(name, 'text(await tools.exec_command({cmd: "sh probes.sh"}))')]
    return ["A title"]


@pytest.mark.parametrize("command", [
    "codex exec --skip-git-repo-check --sandbox danger-full-access Probe",
    pytest.param("claude --allowed-tools Bash -p Probe", marks=slow),
    pytest.param("opencode run --model anthropic/claude-sonnet-5-5 Probe", marks=slow),
    pytest.param("gemini --skip-trust --yolo --model gemini-3.8-flash --prompt Probe", marks=slow),
], ids=lambda command: command.split()[0])
def test_an_isolated_agent_finishes_a_tool_loop_and_its_command_reaches_nothing(
    user, service, command
):
    isolation.require_bubblewrap()
    (user.dir / "node_modules").unlink()
    for fake in user.fakes.values():
        fake.improvise = run_probes
    flags = "--isolate " + "".join(f"--share-env {name} " for name in user.env)
    with socket.create_server(("127.0.0.1", 0)) as server:
        probes = isolation.main_probes(service, server, "openai")
        (user.dir / "probes.sh").write_text(isolation.script(probes))
        for given, state in (flags, "shut"), ("", "open"):
            answer = " ".join([ANSWER, *isolation.all_are(state, probes)])
            assert answer in user.run(f"tightbeam exec {given} -- {command}").stdout
            assert answer in service_record(service)
