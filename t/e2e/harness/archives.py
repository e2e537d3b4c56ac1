"""Runs `export`, `import` and `verify` on archives, and takes archives apart and makes them."""

import io
import json
import shutil
import subprocess
import tarfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Union

from fakes import DEADLINE

from . import BINARY
from .instance import Instance
from .process import environment
from .process_log import SANITIZER_REPORT


@dataclass
class Done:
    status: int
    output: bytes
    errors: str


def run_on_bytes(*args: Any, stdin: bytes = b"") -> Done:
    done = subprocess.run(
        [BINARY, *args], input=stdin, env=environment(), timeout=DEADLINE, capture_output=True
    )
    errors = done.stderr.decode(errors="replace")
    assert done.returncode >= 0 and not SANITIZER_REPORT.search(errors), errors
    return Done(done.returncode, done.stdout, errors)


def try_export(instance: Instance, *options: str) -> Done:
    return run_on_bytes("export", "-c", instance.config_path, *options)


def export(instance: Instance, *options: str) -> bytes:
    done = try_export(instance, *options)
    assert done.status == 0, done.errors
    return done.output


def try_import(instance: Instance, archive: bytes, *options: Any) -> Done:
    return run_on_bytes("import", "-c", instance.config_path, *options, stdin=archive)


def import_into(instance: Instance, archive: bytes, *options: Any) -> Any:
    """The report."""
    done = try_import(instance, archive, "--json", *options)
    assert done.status == 0, done.errors
    return json.loads(done.output)


def verify(archive: bytes, *options: Any) -> Done:
    return run_on_bytes("verify", *options, "-", stdin=archive)


def members(archive: bytes) -> dict[str, bytes]:
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        return {each.name: file.read() for each in tar if (file := tar.extractfile(each))}


def pack(*entries: Union[tuple[str, bytes], tarfile.TarInfo]) -> bytes:
    out = io.BytesIO()
    with tarfile.open(fileobj=out, mode="w") as tar:
        for entry in entries:
            if isinstance(entry, tarfile.TarInfo):
                tar.addfile(entry)
            else:
                info = tarfile.TarInfo(entry[0])
                info.size = len(entry[1])
                tar.addfile(info, io.BytesIO(entry[1]))
    return out.getvalue()


def install_history(instance: Instance, directory: Path) -> None:
    """Gives the history in `directory` to an instance that is not running, in either store."""
    if instance.database:
        files = sorted(path for path in directory.rglob("*") if path.is_file())
        entries = [(str(path.relative_to(directory)), path.read_bytes()) for path in files]
        import_into(instance, pack(*entries))
    else:
        shutil.copytree(directory, instance.dir / "log", dirs_exist_ok=True)


def sign(instance: Instance) -> Path:
    """Gives an instance that has not started a signing key. Returns the public key's file."""
    private, public = instance.dir / "signing.pem", instance.dir / "public.pem"
    subprocess.run(["openssl", "genpkey", "-algorithm", "ed25519", "-out", private], check=True)
    subprocess.run(["openssl", "pkey", "-in", private, "-pubout", "-out", public], check=True)
    instance.configure({"history.signing_key_file": str(private)})
    return public
