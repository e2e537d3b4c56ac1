"""The steps of a release that need no outside service, with the ordinary binary and a local key."""

import hashlib
import json
import os
import re
import shutil
import subprocess

import pytest

from harness import BINARY, ROOT, VERSION, outside_tool

NAME = f"tightbeam-{VERSION}-linux-amd64"
STEPS = ROOT / "auto/release"


def run(*command, cwd=ROOT, **variables):
    return subprocess.run(
        command, cwd=cwd, env=os.environ | variables, capture_output=True, text=True, timeout=60
    )


def output(done):
    assert done.returncode == 0, done.stderr
    return done.stdout


def complaint(done):
    assert done.returncode != 0 and "Traceback" not in done.stderr
    return done.stderr


@pytest.fixture(scope="module")
def with_tools():
    path = outside_tool("TB_TEST_RELEASE_TOOLS") + os.pathsep + os.environ["PATH"]
    return lambda *command, **more: run(*command, PATH=path, COSIGN_PASSWORD="", **more)


@pytest.fixture(scope="module")
def signed(with_tools, tmp_path_factory):
    """Holds cosign.pub, and dist/, which its key has signed."""
    home = tmp_path_factory.mktemp("signed")
    (home / "dist").mkdir()
    shutil.copy(BINARY, home / "dist" / NAME)
    (home / "dist/images.txt").write_text("an image\n")
    output(with_tools("cosign", "generate-key-pair", cwd=home))
    output(with_tools(
        STEPS / "sign", TB_RELEASE_DIR=home / "dist", TB_RELEASE_KEY=home / "cosign.key"
    ))
    return home


@pytest.fixture
def dist(signed, tmp_path):
    return shutil.copytree(signed / "dist", tmp_path / "a download")


@pytest.fixture
def verify(with_tools, signed, dist):
    return lambda key=signed / "cosign.pub": with_tools(STEPS / "verify", dist, "--key", key)


def test_the_workflow_is_valid_and_its_scripts_exist(with_tools):
    workflow = ROOT / ".github/workflows/release.yml"
    output(with_tools("actionlint", workflow))
    scripts = re.findall(r"run: (auto/\S+)", workflow.read_text())
    assert scripts and all(os.access(ROOT / script, os.X_OK) for script in scripts)


def test_only_the_tag_of_this_version_is_released():
    output(run(STEPS / "check", f"v{VERSION}"))
    assert f"wants v{VERSION}" in complaint(run(STEPS / "check", f"v{VERSION}1"))


def test_a_signed_release_verifies_and_was_not_sent_to_a_log(verify, dist):
    assert set(output(verify()).splitlines()) == {f"{NAME}: OK", "images.txt: OK"}
    bundle = json.loads((dist / "SHA256SUMS.sigstore.json").read_text())
    assert bundle["verificationMaterial"].keys() == {"publicKey"}


def test_part_of_a_release_verifies(verify, dist):
    (dist / "images.txt").unlink()
    assert output(verify()) == f"{NAME}: OK\n"


@pytest.mark.parametrize("name", [NAME, "added"])
def test_a_changed_or_added_file_fails(verify, dist, name):
    with open(dist / name, "ab") as file:
        file.write(b"\0")
    assert f"{name} is not as it was released" in complaint(verify())


def test_checksums_that_were_changed_to_match_fail(verify, dist):
    (dist / NAME).write_text("another program")
    (dist / "SHA256SUMS").write_text(output(run("sha256sum", NAME, "images.txt", cwd=dist)))
    assert "signature" in complaint(verify())


def test_another_key_fails(with_tools, verify, tmp_path):
    output(with_tools("cosign", "generate-key-pair", cwd=tmp_path))
    assert "signature" in complaint(verify(tmp_path / "cosign.pub"))


def test_the_sbom_has_the_binarys_hash_and_each_source_package(tmp_path):
    (tmp_path / "sources").write_text("curl 7.88.1-10+deb12u5\nmusl 1.2.3-1\n")
    sbom = json.loads(output(run(STEPS / "sbom.py", BINARY, VERSION, tmp_path / "sources")))
    (digest,) = sbom["metadata"]["component"]["hashes"]
    assert digest["content"] == hashlib.sha256(BINARY.read_bytes()).hexdigest()
    assert [each["purl"] for each in sbom["components"]] == [
        "pkg:deb/debian/curl@7.88.1-10%2Bdeb12u5?arch=source&distro=debian-12",
        "pkg:deb/debian/musl@1.2.3-1?arch=source&distro=debian-12",
    ]


def test_the_sbom_does_not_call_a_package_from_elsewhere_debians(tmp_path):
    (tmp_path / "sources").write_text("zig 0.15.2 pkg:generic/zig@0.15.2\n")
    sbom = json.loads(output(run(STEPS / "sbom.py", BINARY, VERSION, tmp_path / "sources")))
    assert [each["purl"] for each in sbom["components"]] == ["pkg:generic/zig@0.15.2"]


@pytest.mark.parametrize("text, message", [("", "lists no package"), ("curl\n", "sources:1: want")])
def test_a_damaged_list_of_sources_gives_no_sbom(tmp_path, text, message):
    (tmp_path / "sources").write_text(text)
    assert message in complaint(run(STEPS / "sbom.py", BINARY, VERSION, tmp_path / "sources"))


def test_the_chart_names_the_pushed_images_by_digest(with_tools, tmp_path):
    assert "run auto/release/push" in complaint(run(STEPS / "chart", TB_RELEASE_DIR=tmp_path))
    images = [
        f"registry.test/team/tightbeam-{role}:{VERSION}@sha256:{str(number) * 64}"
        for number, role in enumerate(["controller", "llm-job", "channel-job"])
    ]
    (tmp_path / "images.txt").write_text("\n".join(images) + "\n")
    output(with_tools(STEPS / "chart", TB_RELEASE_DIR=tmp_path))
    rendered = output(with_tools("helm", "template", tmp_path / f"tightbeam-{VERSION}.tgz"))
    assert set(re.findall(r"[\w./]*tightbeam-[a-z-]+:\d[\w.@:]+", rendered)) == set(images)


@pytest.mark.parametrize("prefix", ["", "team"])
def test_nothing_is_pushed_without_a_registry(prefix, tmp_path):
    # Were the prefix accepted, this is the buildah that would run.
    (tmp_path / "buildah").symlink_to("/bin/false")
    done = run(STEPS / "push", prefix, PATH=f"{tmp_path}:{os.environ['PATH']}")
    assert "names no registry" in complaint(done)
