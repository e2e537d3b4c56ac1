"""Owns all that one test starts, and judges it when the test ends."""

import secrets
import shutil
import socket
import tempfile
from pathlib import Path
from typing import Any, Optional, TypeVar

from fakes.certificates import Authority
from fakes.clouds import FakeCloud
from fakes.listener import Listener
from fakes.mcp import FakeMcp
from fakes.provider import FakeProvider
from fakes.proxy import FakeProxy

from . import config
from .cable import Cable
from .cgroup import Cgroup
from .channels import SUBSCRIBED, Platform, channel
from .controller import Controller
from .daemon import Daemon
from .instance import Instance
from .key_search import traces
from .kubernetes import FakeCluster
from .postgres import ON_POSTGRES, Database, Server, shared_server
from .process import Environment, Process
from .real_runtime import ALL_TOOLS, CONNECTED, PROMPT, Files, write_files

_Platform = TypeVar("_Platform", bound=Platform)


class Sandbox:
    def __init__(self, has_network: bool = True) -> None:
        self._has_network = has_network
        # Not pytest's tmp_path, which can be too long for the address of a unix socket.
        self.dir = Path(tempfile.mkdtemp(prefix="tb-"))
        self._instances: list[Instance] = []
        self._jobs: list[Process] = []
        self._clusters: list[FakeCluster] = []
        self._fakes: list[Listener] = []
        self._platforms: list[Platform] = []
        self._ports: list[socket.socket] = []
        self._cgroups: list[Cgroup] = []
        self._servers: list[Server] = []
        self._databases: list[Database] = []
        self._cables: list[Cable] = []

    def database_server(self, settings: Optional[dict[str, Any]] = None) -> Server:
        """A PostgreSQL of this test's own, which it may stop. Not yet started."""
        self._servers.append(Server(settings))
        return self._servers[-1]

    def database(self, server: Optional[Server] = None) -> Database:
        """An empty one, on `server` or else on the one that all tests share."""
        self._databases.append(Database(server or shared_server()))
        return self._databases[-1]

    def cable(self, replica: Instance) -> Cable:
        """Leads the replica's next connections to its database through a proxy."""
        assert replica.database
        self._cables.append(Cable(replica.database.server.port))
        replica.use_database(replica.database, port=self._cables[-1].port)
        return self._cables[-1]

    def replicas(
        self,
        count: int,
        provider: Optional[FakeProvider] = None,
        changes: Optional[config.Settings] = None,
        database: Optional[Database] = None,
    ) -> list[Controller]:
        """Controllers on one database, whatever TB_TEST_STORE is. Not yet started."""
        database = database or self.database()
        return [self.controller(provider, changes, database=database) for _ in range(count)]

    def cgroup(self, mib: int) -> Cgroup:
        self._cgroups.append(Cgroup(mib))
        return self._cgroups[-1]

    def free_address(self) -> str:
        """A loopback HOST:PORT on which nothing listens, and which no other test can be given."""
        holder = socket.socket()
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        self._ports.append(holder)
        return "%s:%d" % holder.getsockname()

    def provider(self, name: str = "anthropic", tls: Optional[Authority] = None) -> FakeProvider:
        provider = FakeProvider(name, tls.server_context() if tls else None)
        self._fakes.append(provider)
        return provider

    def cloud(self, host: str, tls: Authority) -> FakeCloud:
        cloud = FakeCloud(host, tls)
        self._fakes.append(cloud)
        return cloud

    def mcp(self, flavor: str, *tools: str, tls: Optional[Authority] = None) -> FakeMcp:
        server = FakeMcp(flavor, *tools, tls=tls.server_context() if tls else None)
        self._fakes.append(server)
        return server

    def proxy(self, target: FakeProvider) -> FakeProxy:
        proxy = FakeProxy(target.port)
        self._fakes.append(proxy)
        return proxy

    def platform(self, fake: _Platform) -> _Platform:
        """Takes over a fake chat platform: its refusals and its tokens are judged at the end."""
        self._platforms.append(fake)
        return fake

    def controller(
        self,
        provider: Optional[FakeProvider] = None,
        changes: Optional[config.Settings] = None,
        env: Environment = None,
        database: Optional[Database] = None,
    ) -> Controller:
        """Not yet started. Its one model, "main", uses `provider`, or else `echo`."""
        directory = self.dir / f"controller{len(self._instances)}"
        directory.mkdir()
        settings = {
            "launcher": "process",
            "pid_file": "run/tightbeam.pid",
            "log_level": "debug",
            "grpc": {"listen": self.free_address()},
            "history": {"dir": "log"},
            "models": [model("main")],
        }
        controller = Controller(directory, config.changed(settings, changes or {}), env)
        if database or ON_POSTGRES:
            database = database or self.database()
            options = {} if self._has_network else {"host": database.server.dir}
            controller.use_database(database, **options)
        if provider:
            controller.credentials().point_at(provider)
        else:
            controller.credentials().set("provider", "echo")
        self._instances.append(controller)
        return controller

    def chat_controller(
        self,
        platform: Platform,
        provider: Optional[FakeProvider] = None,
        changes: Optional[config.Settings] = None,
        **fields: Any,
    ) -> Controller:
        """Not yet started. Its one channel, "chat", has `fields` and uses `platform`."""
        channels = {"channels": [channel(platform, **fields)]}
        controller = self.controller(provider, channels | (changes or {}))
        controller.credentials("chat").fill(platform.keys)
        return controller

    def daemon(
        self,
        provider: Optional[FakeProvider] = None,
        changes: Optional[config.Settings] = None,
        env: Environment = None,
    ) -> Daemon:
        """Not yet started; runs from a file if `changes` is given. `provider`, or else `echo`."""
        daemon = Daemon(self.dir / f"d{len(self._instances)}", changes, env)
        if provider:
            daemon.credentials().point_at(provider)
        else:
            daemon.credentials().set("provider", "echo")
        self._instances.append(daemon)
        return daemon

    def external_controller(
        self,
        provider: Optional[FakeProvider] = None,
        changes: Optional[config.Settings] = None,
        models: tuple[str, ...] = ("main",),
    ) -> Controller:
        """Not yet started. It launches no Jobs, and each model has an id in NAME.id."""
        entries = [{"name": name, "job_id_file": f"{name}.id"} for name in models]
        external = {"launcher": "external", "models": entries}
        controller = self.controller(provider, external | (changes or {}))
        for name in models:
            (controller.dir / f"{name}.id").write_text(secrets.token_hex(16) + "\n")
        return controller

    def cluster(
        self, authority: Authority, provider: Optional[FakeProvider] = None, host: str = "127.0.0.1"
    ) -> FakeCluster:
        """Its controller is not yet started. The model "main" uses `provider`, or else `echo`."""
        self._clusters.append(FakeCluster(self.controller(provider), authority, host))
        return self._clusters[-1]

    def job(
        self,
        controller: Controller,
        changes: Optional[config.Settings] = None,
        args: tuple[str, ...] = (),
        env: Environment = None,
        wrapper: tuple[str, ...] = (),
    ) -> Process:
        """Starts the real Job for "main" of an external controller."""
        job = {
            "type": "llm", "controller": controller.address, "name": "main",
            "secret_dir": "secrets/main", "job_id_file": "main.id",
        }
        path = controller.dir / f"job{len(self._jobs)}.conf"
        path.write_text(config.render(config.changed({"job": job}, changes or {})))
        self._jobs.append(Process(path, *args, env=env, wrapper=wrapper))
        return self._jobs[-1]

    def real_runtime(
        self, daemon: Daemon, *args: str, tools: str = ALL_TOOLS, prompts: Optional[Files] = None
    ) -> Process:
        """Starts `tightbeam --tools`, with `prompts` in etc/. Waits if the daemon is running."""
        return self._runtime(daemon, CONNECTED, prompts, "--tools", tools, *args)

    def grpc_runtime(
        self, controller: Controller, *args: str, prompts: Optional[Files] = None
    ) -> Process:
        """Likewise for a controller, with every tool."""
        args = ("--tools", ALL_TOOLS, "--controller", controller.address, *args)
        return self._runtime(controller, SUBSCRIBED, prompts, *args)

    def _runtime(self, peer: Instance, line: str, prompts: Optional[Files], *args: str) -> Process:
        write_files(peer.dir / "etc", {"agent/a.md": PROMPT} if prompts is None else prompts)
        is_up = peer.runs and peer.master.running
        mark = peer.log.mark() if is_up else 0
        self._jobs.append(Process(None, *args, env={"TIGHTBEAM_PREFIX": str(peer.dir)} | peer.env))
        if is_up:
            peer.log.wait(line, mark)
        return self._jobs[-1]

    def close(self) -> list[str]:
        """Returns everything that went wrong behind the test's back."""
        problems = [problem for job in self._jobs for problem in job.close()]
        problems += [problem for each in self._clusters for problem in each.close_node()]
        problems += [problem for each in self._instances for problem in each.close()]
        problems += [problem for each in self._clusters for problem in each.close_api()]
        for cgroup in self._cgroups:
            cgroup.remove()
        for fake in self._fakes:
            fake.close()
            if isinstance(fake, (FakeProvider, FakeMcp)):
                problems += [f"{fake.name} refused a request: {r}" for r in fake.refusals]
        for platform in self._platforms:
            platform.close()
            problems += [f"{platform.name} refused a request: {r}" for r in platform.refusals]
            for token in platform.tokens:
                found = traces(self.process_logs(), self.dir, token)
                problems += [f"a token of {platform.name} is in {place}" for place in found]
        for password in {database.server.password for database in self._databases}:
            if password in self.process_logs():
                problems.append("the database's password is in the process log")
        for each in (*self._cables, *self._databases, *self._servers):
            each.close()
        for holder in self._ports:
            holder.close()
        shutil.rmtree(self.dir)
        return problems

    def process_logs(self) -> str:
        processes = [run for each in self._instances for run in each.runs] + self._jobs
        processes += [process for each in self._clusters for process in each.containers]
        return "\n\n".join(process.log.text for process in processes)


def model(name: str, **fields: Any) -> config.Settings:
    """An entry of `models`, with the directory that Controller.credentials(name) fills."""
    return {"name": name, "secret_dir": f"secrets/{name}", **fields}
