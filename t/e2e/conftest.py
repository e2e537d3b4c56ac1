"""Fixtures. `agent` talks to `controller`, whose model "main" is served by the fake `provider`.

A test that needs other settings asks `sandbox` for a controller of its own. Either way the test
fails at teardown on an unexpected error line or death, a sanitizer report, an unclean exit, a
surviving child, a leaked descriptor, or a request that a fake refused.

TB_TEST_BINARY names the binary (objs/tightbeam). TB_TEST_TINY_LLM, TB_TEST_GRPCURL,
TB_TEST_NGINX, TB_TEST_PROMTOOL, TB_TEST_SDK_DIR, TB_TEST_AGENTS, TB_TEST_PYTHON_SDKS and
TB_TEST_RELEASED_BINARY name outside tools; without them, their tests are skipped.
With TB_TEST_STORE=postgres, each controller keeps its history in PostgreSQL.
"""

import contextlib
import ctypes
import functools
import os
from pathlib import Path
from typing import Any, Iterator

import pytest

from fakes.certificates import Authority
from fakes.discord import FakeDiscord
from fakes.provider import FakeProvider
from fakes.slack import FakeSlack
from harness import BINARY, outside_tool
from harness.agent import Agent
from harness.browser import Browser, Page
from harness.clouds import CERTIFICATE_NAMES
from harness.console import Console
from harness.controller import Controller
from harness.daemon import Daemon
from harness.http_api import HttpApi
from harness.http_protocols import PROTOCOLS, Protocol
from harness.kubernetes import FakeCluster
from harness.outside_agents import OutsideAgents, loopback_only
from harness.postgres import ON_POSTGRES, shared_server
from harness.process import Process
from harness.sandbox import Sandbox
from harness.slack import SlackRig
from harness.slow_disk import SlowDisk
from harness.socket_client import Runtime


def pytest_itemcollected(item: Any) -> None:
    if "agents" in item.fixturenames:
        item.add_marker("agents")
    if ON_POSTGRES and item.get_closest_marker("files_only"):
        item.add_marker(pytest.mark.skip(reason="it looks at the history's files"))


@pytest.fixture(scope="session", autouse=ON_POSTGRES)
def shared_database_server() -> None:
    """Starts it before any test has entered a network of its own."""
    shared_server()


@pytest.fixture
def network(request: Any) -> Iterator[None]:
    """The machine's, or for a test that runs outside agents, one with nothing but loopback."""
    with loopback_only() if "agents" in request.fixturenames else contextlib.nullcontext():
        yield


@pytest.fixture
def landlock() -> None:
    """Skips the test on a kernel that has no Landlock."""
    create_ruleset, ask_for_version = 444, 1
    if ctypes.CDLL(None).syscall(create_ruleset, None, ctypes.c_long(0), ask_for_version) < 1:
        pytest.skip("this kernel has no Landlock")


@pytest.fixture
def sandbox(request: Any, network: None) -> Iterator[Sandbox]:
    if not BINARY.exists():
        pytest.fail(f"{BINARY} is missing; run ./auto/configure && make", pytrace=False)
    box = Sandbox(has_network="agents" not in request.fixturenames)
    yield box
    problems = box.close()
    print(box.process_logs())  # pytest shows it only beside a failure.
    if problems:
        pytest.fail("\n".join(problems), pytrace=False)


@pytest.fixture
def provider(request: Any, sandbox: Sandbox) -> FakeProvider:
    """Anthropic, unless the test is marked with harness.every_provider or openai_only."""
    return sandbox.provider(getattr(request, "param", "anthropic"))


@pytest.fixture
def disk() -> Iterator[SlowDisk]:
    """Name it before the other fixtures, so that it outlasts the instance."""
    if os.geteuid() != 0:
        pytest.skip("only root can see which file the log worker syncs")
    with contextlib.closing(SlowDisk()) as slow_disk:
        yield slow_disk


@pytest.fixture
def controller(sandbox: Sandbox, provider: FakeProvider) -> Controller:
    return sandbox.controller(provider).start()


@pytest.fixture
def console(sandbox: Sandbox, provider: FakeProvider) -> Console:
    """The console of a running controller, which is `console.instance`."""
    console = Console(sandbox, sandbox.controller(provider))
    console.instance.start()
    return console


@pytest.fixture(scope="session")
def browser() -> Iterator[Browser]:
    with contextlib.closing(Browser()) as browser:
        yield browser


@pytest.fixture
def page(browser: Browser, sandbox: Sandbox) -> Iterator[Page]:
    """An empty tab. It is left before the sandbox stops what the tab shows."""
    page = Page(browser)
    yield page
    if problems := page.close():
        pytest.fail("\n".join(problems), pytrace=False)


@pytest.fixture
def agent(controller: Controller) -> Agent:
    return controller.agent()


@pytest.fixture
def protocol(request: Any) -> Protocol:
    """Messages, unless the test is marked with http_api.every_protocol or http_api.protocols."""
    return PROTOCOLS[getattr(request, "param", "messages")]


@pytest.fixture
def api(sandbox: Sandbox, protocol: Protocol) -> HttpApi:
    """A controller that serves the HTTP API, and a client of it."""
    return HttpApi(sandbox, protocol).start()


@pytest.fixture
def agents(sandbox: Sandbox) -> OutsideAgents:
    return OutsideAgents(sandbox.dir / "work")


@pytest.fixture
def daemon(sandbox: Sandbox, provider: FakeProvider) -> Daemon:
    """`tightbeam-daemon start`, with no MCP servers."""
    return sandbox.daemon(provider).start()


@pytest.fixture
def runtime(daemon: Daemon) -> Runtime:
    return daemon.runtime()


@pytest.fixture(params=["discord", "slack"])
def platform(request: Any, sandbox: Sandbox) -> Any:
    """Each fake chat platform in turn."""
    if request.param == "slack":
        return sandbox.platform(FakeSlack())
    discord = sandbox.platform(FakeDiscord())
    discord.identify_gap = 0  # These tests replace Jobs quickly.
    return discord


@pytest.fixture
def chatting(sandbox: Sandbox, platform: Any, provider: FakeProvider) -> Controller:
    """A controller whose channel "chat" is online on `platform`."""
    controller = sandbox.chat_controller(platform, provider).start()
    controller.wait_online()
    return controller


@pytest.fixture
def cluster(sandbox: Sandbox, authority: Authority, provider: FakeProvider) -> FakeCluster:
    """A fake cluster with the model "main". `cluster.start()` starts its controller."""
    return sandbox.cluster(authority, provider)


@pytest.fixture
def slack_rig(sandbox: Sandbox, provider: FakeProvider) -> SlackRig:
    """Not yet started."""
    return SlackRig(sandbox, provider)


@pytest.fixture
def slack(slack_rig: SlackRig) -> FakeSlack:
    return slack_rig.slack


@pytest.fixture(scope="session")
def authority(tmp_path_factory: pytest.TempPathFactory) -> Authority:
    return Authority(tmp_path_factory.mktemp("authority"))


@pytest.fixture(scope="session")
def other_authority(tmp_path_factory: pytest.TempPathFactory) -> Authority:
    return Authority(tmp_path_factory.mktemp("other"))


@pytest.fixture(scope="session")
def cloud_authority(tmp_path_factory: pytest.TempPathFactory) -> Authority:
    """Its certificate has the name of each vendor and cloud."""
    return Authority(tmp_path_factory.mktemp("clouds"), CERTIFICATE_NAMES)


@pytest.fixture
def released_runtime(monkeypatch: pytest.MonkeyPatch) -> None:
    """Has the sandbox start runtimes from the binary of the last release."""
    released = Path(outside_tool("TB_TEST_RELEASED_BINARY")).absolute()
    monkeypatch.setattr("harness.sandbox.Process", functools.partial(Process, binary=released))
