"""The commands of docs/kubernetes.md, run as they are written there."""

import contextlib
import shutil

import pytest

from fakes.discord import FakeDiscord
from fakes.script import ToolCall
from harness import ROOT, markdown

from .network import NODE
from .tool import eventually

GUIDE = (ROOT / "docs/kubernetes.md").read_text()


def blocks(heading):
    return markdown.blocks(GUIDE.split(f"\n## {heading}\n")[1].split("\n## ")[0], "sh")


@pytest.fixture(scope="module")
def tightbeam(site):
    return site.install_chart("guide")


@pytest.fixture
def shell(tightbeam, tmp_path):
    """Runs a block in `tmp_path`, which stands for the clone, and returns its output."""
    cluster = tightbeam.namespace.cluster
    (tmp_path / "deploy").symlink_to(ROOT / "deploy")
    settings = f"KUBECONFIG={shutil.copy(cluster.dir / 'kubeconfig', tmp_path)}"

    def run(block, *variables):
        return cluster.exec("env", "-C", tmp_path, settings, *variables, "sh", "-ec", block).stdout

    run(f"kubectl config set-context --current --namespace {tightbeam.namespace.name}")
    return run


def test_the_first_turn_leaves_the_default_conversation_to_the_agent(tightbeam, shell):
    (block,) = blocks("A first turn")
    assert "\nhello\n" in shell(block)
    assert tightbeam.history("hello").texts() == ["hello", "hello"]
    assert not tightbeam.history("default").path.exists()


def test_the_agent_pod_answers_in_a_chat_with_a_tool(
    site, shell, agent_image, authority, provider, keys, tmp_path
):
    build, install, look = blocks("An agent pod")
    assert build in (ROOT / "docs/sidecar.md").read_text()  # As `agent_image` was built.
    with contextlib.closing(FakeDiscord(authority.server_context())) as chat:
        chat.gateway_url = chat.gateway_url.replace("127.0.0.1", NODE)
        bot = chat.keys | {"base-url": site.network.expose(chat.keys["base-url"])}
        for directory, files in ("llm", keys), ("bot", bot):
            (tmp_path / "local" / directory).mkdir(parents=True)
            for name, value in files.items():
                (tmp_path / "local" / directory / name).write_text(value + "\n")
        registry = agent_image.names[0].rpartition("/")[0] or "docker.io/library"
        shell(install, f"REGISTRY={registry}", f"DISCORD_USER={chat.user()}")

        eventually(lambda: chat.times_online, "the bot is online")
        provider.reply(ToolCall("bash", {"command": "pwd; ls /run/secrets"}))
        provider.reply("It is /workspace.")
        chat.write(chat.dm(), "What is your working directory?")
        assert eventually(lambda: chat.posts(chat.dm()), "it answers") == ["It is /workspace."]
        assert provider.last.dialogue[-1][-1] == "/workspace\ntightbeam\nexit code: 0"
        assert "What is your working" in shell(look)
        shell("kubectl delete -f deploy/examples/assistant.yaml")
        assert chat.refusals == []
