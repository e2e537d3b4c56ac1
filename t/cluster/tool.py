"""A throw-away cluster, driven through the program that TB_TEST_CLUSTER names."""

import contextlib
import json
import signal
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any, Callable, Iterator, Optional, TypeVar, Union
from urllib.parse import quote

from harness import outside_tool

from . import PATIENCE

T = TypeVar("T")
Object = dict[str, Any]
Word = Union[str, Path]
Result = subprocess.CompletedProcess[str]


def eventually(probe: Callable[[], Optional[T]], what: str) -> T:
    """Returns the first true result. It asks seldom, since a probe may start kubectl."""
    end = time.monotonic() + PATIENCE
    while not (result := probe()):
        assert time.monotonic() < end, f"after {PATIENCE} s it is still untrue that {what}"
        time.sleep(0.2)
    return result


def run(*command: Word, stdin: str = "", check: bool = True, timeout: int = 2 * PATIENCE) -> Result:
    done = subprocess.run(command, input=stdin, capture_output=True, text=True, timeout=timeout)
    assert done.returncode == 0 or not check, f"{' '.join(map(str, command))}:\n{done.stderr}"
    return done


class Cluster:
    """With check=False, a command may fail: see the result's returncode and stderr."""

    def __init__(self, program: str, directory: Path) -> None:
        self._program = program
        self.dir = directory

    def command(self, verb: str, *arguments: Word) -> list[Word]:
        return [self._program, verb, self.dir, *arguments]

    def exec(self, *command: Word, **options: Any) -> Result:
        """Runs a command on the node's network, as the cluster's administrator."""
        return run(*self.command("exec", *command), **options)

    def kubectl(self, *arguments: Word, **options: Any) -> Result:
        return self.exec("kubectl", *arguments, **options)

    def helm(self, *arguments: Word, **options: Any) -> Result:
        return self.exec("helm", *arguments, **options)

    def raw(self, uri: str) -> list[Object]:
        """The answer to a GET: one object, or a watch's events."""
        return list(map(json.loads, self.kubectl("get", "--raw", uri).stdout.splitlines()))

    def namespace(self, name: str) -> "Namespace":
        """Creates one that enforces the `restricted` Pod Security Standard."""
        labels = {"pod-security.kubernetes.io/enforce": "restricted"}
        namespace = Namespace(self, name)
        namespace.apply(
            {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name, "labels": labels}}
        )
        return namespace

    def load(self, archive: Path) -> None:
        run(*self.command("load", archive))

    def restart_api(self, down_seconds: float = 0) -> None:
        run(*self.command("restart-api", str(down_seconds)))

    def token_key(self) -> Path:
        """The ES256 key with which this cluster signs service accounts' tokens."""
        return self.dir / "state/tokens.key"

    def audit(self, user: str) -> list[Object]:
        """The audit log's events for one service account, oldest first."""
        lines = (self.dir / "log/audit.log").read_bytes().split(b"\n")[:-1]
        events = (json.loads(line) for line in lines if user.encode() in line)
        return [event for event in events if event["user"]["username"] == user]


class Namespace:
    def __init__(self, cluster: Cluster, name: str) -> None:
        self.cluster = cluster
        self.name = name

    def kubectl(self, *arguments: Word, **options: Any) -> Result:
        return self.cluster.kubectl("--namespace", self.name, *arguments, **options)

    def helm(self, *arguments: Word, **options: Any) -> Result:
        return self.cluster.helm("--namespace", self.name, *arguments, **options)

    def send(self, *arguments: Word, objects: list[Object], check: bool = True) -> Result:
        """Runs kubectl with the objects as its file."""
        listing = json.dumps({"apiVersion": "v1", "kind": "List", "items": objects})
        return self.kubectl(*arguments, "-f", "-", stdin=listing, check=check)

    def apply(self, *objects: Object, check: bool = True) -> Result:
        return self.send("apply", objects=list(objects), check=check)

    def get(self, kind: str, name: str) -> Object:
        return json.loads(self.kubectl("get", kind, name, "-o", "json").stdout)

    def items(self, kind: str, selector: str = "") -> list[Object]:
        return json.loads(self.kubectl("get", kind, "-l", selector, "-o", "json").stdout)["items"]

    def watch(self, kind: str, selector: str) -> Callable[[], list[Object]]:
        """Gives a function that returns the events of "jobs" or "pods" from now until its call."""
        group = {"jobs": "apis/batch", "pods": "api"}[kind]
        uri = f"/{group}/v1/namespaces/{self.name}/{kind}?labelSelector={quote(selector)}"
        version = self.cluster.raw(uri)[0]["metadata"]["resourceVersion"]
        return lambda: self.cluster.raw(f"{uri}&watch=1&resourceVersion={version}&timeoutSeconds=1")

    def account(self, name: str = "tightbeam-controller") -> str:
        """A service account's user name, for `kubectl --as` and the audit log."""
        return f"system:serviceaccount:{self.name}:{name}"


@contextlib.contextmanager
def running(*options: str) -> Iterator[Cluster]:
    program = outside_tool("TB_TEST_CLUSTER")
    # A cluster outlives its starter, so a run that is told to end must still reach the `finally`.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="tb-cluster-") as directory:
        cluster = Cluster(program, Path(directory))
        try:
            run(*cluster.command("up", *options))
            yield cluster
        finally:
            run(*cluster.command("down"))
