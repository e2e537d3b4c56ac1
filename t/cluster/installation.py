"""Tightbeam in one namespace of the full cluster, and the resources that a user gives it."""

import contextlib
import re
import socket
from pathlib import Path
from typing import Any, Optional

import grpc

from fakes.provider import FakeProvider
from harness import procfs, tiny_llm
from harness.agent import Agent
from harness.history import History

from . import PATIENCE
from .network import Network
from .tool import Namespace, Object, eventually

CONTROLLER = "tightbeam-controller"
CONTROLLER_PODS = f"app.kubernetes.io/name={CONTROLLER}"
JOBS = "tightbeam.dev/type"


def secret(name: str, keys: dict[str, str]) -> Object:
    return {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": keys}


def _resource(kind: str, name: str, spec: Object) -> Object:
    return {
        "apiVersion": "tightbeam.dev/v1", "kind": kind, "metadata": {"name": name}, "spec": spec,
    }


def model(name: str, secret_name: str, **spec: Any) -> Object:
    return _resource("TightbeamModel", name, {"secretName": secret_name, **spec})


def channel(name: str, secret_name: str, **spec: Any) -> Object:
    return _resource("TightbeamChannel", name, {"secretName": secret_name, **spec})


def client(name: str, **spec: Any) -> Object:
    return _resource("TightbeamClient", name, spec)


def fake_keys(provider: FakeProvider, network: Network) -> dict[str, str]:
    """The keys of a Secret that leads to this fake."""
    return {
        "provider": provider.name, "model": provider.dialect.model, "api-key": provider.api_key,
        "base-url": network.expose(provider.base_url),
    }


def tiny_keys(address: str, network: Network) -> dict[str, str]:
    """The same for tiny-llm."""
    return {
        "provider": "openai", "model": "tiny", "api-key": tiny_llm.KEY,
        "base-url": network.expose(f"http://{address}/v1"),
    }


def of_model(name: str) -> str:
    """The selector of a model's Jobs and their pods."""
    return f"tightbeam.dev/model={name}"


def name_of(item: Object) -> str:
    return item["metadata"]["name"]


def is_unfinished(job: Object) -> bool:
    conditions = {each["type"] for each in job["status"].get("conditions", [])}
    return not conditions & {"Complete", "Failed"}


def process_in(pod: Object, title: str) -> int:
    """The id, on this machine, of the pod's process whose title holds this text."""
    uid = pod["metadata"]["uid"].encode()
    for entry in Path("/proc").glob("[0-9]*"):
        pid = int(entry.name)
        with contextlib.suppress(OSError):
            if uid in procfs.read(pid, "cgroup") and title in procfs.title(pid):
                return pid
    raise AssertionError(f"pod {name_of(pod)} has no {title}")


def _was_refused(event: Object) -> bool:
    status = event["responseStatus"]
    # The server asks every client to come back while it fills its cache of a kind.
    if status["code"] == 429 and status["message"] == "storage is (re)initializing":
        return False
    # A controller that is stopped as it starts hangs up on its first lists.
    if status["code"] == 500 and status["message"] == "context canceled":
        return False
    # A Job's TTL may remove it just before the controller does.
    # And one replica may write a resource's status just before another does.
    is_routine = (event["verb"], status["code"]) in (("delete", 404), ("patch", 409))
    return status["code"] >= 400 and not is_routine


class Installation:
    def __init__(self, namespace: Namespace, network: Network) -> None:
        self.namespace = namespace
        self._network = network
        self.address = f"{CONTROLLER}.{namespace.name}.svc:9090"
        self._target = network.reach(self.address)
        self.agent = Agent(self._target, deadline=PATIENCE)

    def use_token(self, token: Optional[str]) -> None:
        """For the calls of `agent` from now on."""
        self.agent.close()
        self.agent = Agent(self._target, deadline=PATIENCE, token=token)

    def connect(self, ip: str, port: int) -> socket.socket:
        """To a pod. The caller closes it."""
        connection = socket.socket(socket.AF_UNIX)
        connection.settimeout(PATIENCE)
        connection.connect(self._network.reach(f"{ip}:{port}").removeprefix("unix:"))
        return connection

    def refusal(self) -> Optional[tuple[grpc.StatusCode, str]]:
        """None if `agent` is let in."""
        try:
            self.agent.models()
        except grpc.RpcError as error:
            return error.code(), error.details()
        return None

    def wait_serving(self) -> "Installation":
        eventually(self._is_serving, "the controller serves")
        return self

    def _is_serving(self) -> bool:
        with contextlib.suppress(grpc.RpcError):
            return self.agent.is_serving()
        return False

    def catalog(self) -> dict[str, str]:
        """Each model's description, by its name."""
        return {each.name: each.description for each in self.agent.models()}

    def apply(self, *objects: Object) -> None:
        """Returns once the controller lists the models among them, with their descriptions."""
        self.namespace.apply(*objects)
        wanted = {
            name_of(each): each["spec"].get("description", "")
            for each in objects if each["kind"] == "TightbeamModel"
        }
        eventually(lambda: wanted.items() <= self.catalog().items(), f"the catalog has {wanted}")

    def names(self, kind: str, selector: str = JOBS) -> list[str]:
        return sorted(map(name_of, self.namespace.items(kind, selector)))

    def only(self, kind: str, selector: str) -> Object:
        items = self.namespace.items(kind, selector)
        assert len(items) == 1, f"{kind} with {selector}: {list(map(name_of, items))}"
        return items[0]

    def wait_no_job(self, selector: str) -> None:
        eventually(lambda: not self.names("jobs,pods", selector), f"nothing has {selector}")

    def controller_pod(self) -> Object:
        return self.only("pods", CONTROLLER_PODS)

    def log(self, pod: Optional[str] = None) -> str:
        """The controller's, unless a pod is named. It is empty until the container has started."""
        return self.namespace.kubectl("logs", pod or f"deployment/{CONTROLLER}", check=False).stdout

    def wait_log(self, pattern: str, pod: Optional[str] = None) -> re.Match[str]:
        return eventually(lambda: re.search(pattern, self.log(pod)), f"the log has {pattern!r}")

    def audit(self) -> list[Object]:
        """The controller's requests. A watch has an event at its start and one at its end."""
        return self.namespace.cluster.audit(self.namespace.account())

    def overreach(self) -> list[str]:
        """Its requests that concern a Secret, or that the API server refused."""
        return [
            f"{event['verb']} {event['requestURI']}: {event['responseStatus']}"
            for event in self.audit()
            if event.get("objectRef", {}).get("resource") == "secrets" or _was_refused(event)
        ]

    def history(self, conversation: str, client: str = "default") -> History:
        volume = self.namespace.get("pvc", "tightbeam-history")["spec"]["volumeName"]
        directory = self.namespace.get("pv", volume)["spec"]["local"]["path"]
        own = "" if client == "default" else f"clients/{client}"
        return History(Path(directory, own), conversation)

    def worker(self, role: str) -> int:
        """The id, on this machine, of a worker in the controller's pod."""
        return process_in(self.controller_pod(), f"{role} worker")

    def report(self) -> str:
        """What to read after a failure."""
        commands = [
            ("get", "jobs,pods"), ("events", "--types=Warning"),
            ("logs", "--selector", CONTROLLER_PODS, "--tail=60"),
            ("logs", "--selector", JOBS, "--prefix", "--ignore-errors"),
        ]
        return "\n".join(self.namespace.kubectl(*each, check=False).stdout for each in commands)
