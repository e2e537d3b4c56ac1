"""The images, built as a user builds them, but in a store of their own."""

import json
import shutil
import tarfile
from pathlib import Path

from harness import ROOT

from .tool import Word, run

ROLES = ("controller", "llm-job", "channel-job", "daemon")


class Image:
    def __init__(self, archive: Path) -> None:
        self.archive = archive
        with tarfile.open(archive) as tar:
            def read(name: str) -> bytes:
                member = tar.extractfile(name)
                assert member, f"{archive} lacks {name}"
                return member.read()

            (manifest,) = json.loads(read("manifest.json"))
            self.names: list[str] = manifest["RepoTags"]
            self.config = json.loads(read(manifest["Config"]))["config"]
            self.layers = [read(name) for name in manifest["Layers"]]


def in_store(directory: Path, *command: Word) -> None:
    """Runs a command whose buildah keeps its images in `directory`."""
    storage = directory / "storage.conf"
    storage.write_text(
        f'[storage]\ndriver = "vfs"\ngraphroot = "{directory}/root"\nrunroot = "{directory}/run"\n'
    )
    # These need no privilege that a container may lack.
    settings = [f"CONTAINERS_STORAGE_CONF={storage}", "BUILDAH_ISOLATION=chroot"]
    run("env", *settings, *command, timeout=600)


def build(directory: Path, *options: Word) -> dict[str, Image]:
    """By role."""
    in_store(directory, ROOT / "auto/images", "--archives", directory, *options)
    return {role: Image(directory / f"tightbeam-{role}.tar") for role in ROLES}


def build_agent(images: dict[str, Image], directory: Path) -> Path:
    """Returns the archive. The base is busybox, since nothing can be pulled."""
    (directory / "bin").mkdir()
    shutil.copy("/bin/busybox", directory / "bin")
    for tool in set(run("/bin/busybox", "--list").stdout.split()) - {"busybox"}:
        (directory / "bin" / tool).symlink_to("busybox")
    (directory / "Containerfile").write_text("FROM scratch\nCOPY bin/ /bin/\n")
    store, archive = images["daemon"].archive.parent, directory / "agent.tar"
    name = images["daemon"].names[0].replace("daemon", "agent")
    build = "buildah", "build", "--pull-never", "--tag"
    in_store(store, *build, "agent-base", directory)
    in_store(store, *build, name, "--build-arg", "BASE=agent-base",
             "--file", ROOT / "deploy/examples/agent.Containerfile", directory)
    in_store(store, "buildah", "push", name, f"docker-archive:{archive}:{name}")
    return archive
