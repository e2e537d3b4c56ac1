"""The commands of docs/local-models.md work, on llama.cpp's server and on a fake Ollama."""

import subprocess

import pytest

from fakes import DEADLINE
from harness import ROOT, config, markdown, tiny_llm
from harness.agent_user import User
from harness.checkout import Checkout
from harness.process import environment

GUIDE = (ROOT / "docs/local-models.md").read_text()
CHAT, AGENT, CREDENTIALS = markdown.blocks(GUIDE, "sh")
ORIGIN = "http://127.0.0.1:8000"


@pytest.fixture
def llama_cpp(sandbox):
    """Its origin. Asking for the sandbox first puts the server in the test's network."""
    with tiny_llm.serving(65536, key="") as address:
        yield f"http://{address}"


def shell(script, directory, env=None):
    return subprocess.run(
        ["sh", "-ec", script], cwd=directory, env=environment(env or {}), check=True,
        timeout=3 * DEADLINE, stdin=subprocess.DEVNULL, capture_output=True, encoding="utf-8",
    )


def start_service(controller, origin, model="local"):
    recipe = CREDENTIALS.replace(ORIGIN, origin).replace("local", model)
    shell(recipe, controller.credentials().path)
    [models] = markdown.blocks(GUIDE, "conf")
    controller.config_path.write_text(config.render(controller.settings) + models)
    return controller.start()


def test_the_chat_gets_the_local_models_answer_although_a_vendor_is_set(
    sandbox, provider, llama_cpp
):
    checkout = Checkout(sandbox.dir)
    checkout.use(provider)
    done = shell(CHAT.replace(ORIGIN, llama_cpp), checkout.root, checkout.env)
    [shown] = markdown.blocks(GUIDE, "text")
    assert shown in done.stderr
    assert done.stdout == tiny_llm.GREETING + "\n"


@pytest.mark.all_agents
def test_claude_code_runs_on_the_local_model(sandbox, agents, llama_cpp):
    user, checkout = User(sandbox, agents.dir), Checkout(sandbox.dir)
    user.env |= checkout.env
    settings = CHAT.replace(ORIGIN, llama_cpp).partition("./auto/run")[0]
    # The tiny model calls any tool that it is offered, so it is offered none.
    user.run(f"{settings}{AGENT.strip()} --tools ''", checkout.root, tiny_llm.GREETING)


def test_the_service_gets_the_local_models_answer(sandbox, llama_cpp):
    controller = start_service(sandbox.controller(changes={"models": None}), llama_cpp)
    assert controller.agent().ask("Say hello") == tiny_llm.GREETING


def test_the_local_server_gets_no_key(sandbox):
    server = sandbox.provider("ollama")
    server.is_open = True
    controller = sandbox.controller(server, changes={"models": None})
    start_service(controller, server.origin, "qwen3:8b")
    assert controller.agent().ask("hello") == "OK"
    assert server.last.model == "qwen3:8b" and "authorization" not in server.last.headers
