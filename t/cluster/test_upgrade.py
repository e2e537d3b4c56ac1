"""From version 1.0.0 to clients, in a cluster of its own, which has only that version's CRDs."""

import hashlib
import re
import shutil
from pathlib import Path

import grpc
import pytest

from harness import VERSION, outside_tool

from .images import Image, in_store
from .installation import CONTROLLER, client, model, name_of
from .site import CHART, DEPLOY, prepared
from .tool import eventually, run, running

RELEASED_IMAGE, TOKEN = "localhost/released-controller:1", "the-token-of-default"


@pytest.fixture(scope="module")
def released():
    """Its binary, which is in objs/ of its source tree."""
    return Path(outside_tool("TB_TEST_RELEASED_BINARY")).absolute()


def build_released(binary, directory):
    """That binary is not static, so the image also gets this machine's libraries. It serves as an
    LLM Job's too, since the controller's pod mounts another configuration over this one."""
    files = {path: path for path in re.findall(r"(/\S+) \(0x", run("ldd", binary).stdout)}
    files["/etc/tightbeam/tightbeam.conf"] = binary.parents[1] / "deploy/images/llm-job.conf"
    for place, source in (files | {"/usr/bin/tightbeam": binary}).items():
        target = directory / "context/root" / place.lstrip("/")
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(source, target)
    (directory / "context/Containerfile").write_text(
        'FROM scratch\nCOPY root/ /\nUSER 65534:65534\nENTRYPOINT ["/usr/bin/tightbeam"]\n')
    archive = directory / "released.tar"
    in_store(directory, "buildah", "build", "--tag", RELEASED_IMAGE, directory / "context")
    in_store(directory, "buildah", "push", RELEASED_IMAGE,
             f"docker-archive:{archive}:{RELEASED_IMAGE}")
    return Image(archive)


@pytest.fixture
def site(images, released, tmp_path):
    needed = images["controller"], images["llm-job"], build_released(released, tmp_path)
    with running() as cluster, prepared(cluster, needed) as ready:
        yield ready


def upgrade(tightbeam, chart, setting):
    old = name_of(tightbeam.controller_pod())
    tightbeam.namespace.helm("upgrade", "tightbeam", chart, "--reuse-values", f"--set={setting}")
    tightbeam.namespace.kubectl("rollout", "status", f"deployment/{CONTROLLER}")
    assert name_of(tightbeam.controller_pod()) != old
    tightbeam.wait_serving()


def test_an_upgrade_keeps_serving_with_the_releases_role_and_crds(site, released):
    old_chart = released.parents[1] / "deploy/helm/tightbeam"
    tightbeam = site.install_chart("upgrade", old_chart, images={"controller": RELEASED_IMAGE})
    namespace = tightbeam.namespace
    namespace.kubectl("apply", "-f", DEPLOY / "examples/echo.yaml")
    eventually(lambda: not tightbeam.refusal() and tightbeam.catalog(), "it has the model")
    assert tightbeam.agent.ask("One") == "One"

    upgrade(tightbeam, old_chart, f"images.controller=tightbeam-controller:{VERSION}")
    assert "tightbeamclients" not in namespace.kubectl("get", "crds,roles", "-o", "yaml").stdout
    assert tightbeam.agent.ask("Two") == "Two"
    assert tightbeam.overreach() == []

    # Helm brings the new Role, but not the new CRD.
    upgrade(tightbeam, CHART, f"clients.enabled=true,allowedImages={{{RELEASED_IMAGE}}}")
    code, text = tightbeam.refusal()
    assert code == grpc.StatusCode.UNAVAILABLE and "its CRDs" in text
    namespace.kubectl("apply", "-f", DEPLOY / "crds")
    namespace.kubectl("wait", "--for=condition=Established", "-f", DEPLOY / "crds")
    namespace.apply(client("default", tokenSha256=hashlib.sha256(TOKEN.encode()).hexdigest()))
    tightbeam.use_token(TOKEN)
    eventually(lambda: not tightbeam.refusal(), "the client is let in")
    assert tightbeam.agent.ask("Three") == "Three"
    assert tightbeam.history("default").texts() == ["One", "One", "Two", "Two", "Three", "Three"]

    # The release's Job knows no port but 9090.
    tightbeam.apply(model("older", "llm-echo", image=RELEASED_IMAGE))
    assert tightbeam.agent.ask("Four", model="older") == "Four"
    tightbeam.use_token(None)
    assert tightbeam.refusal()[0] == grpc.StatusCode.UNAUTHENTICATED
