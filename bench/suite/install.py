"""Puts the other proxies in a cache. This is the only step that needs a network."""

import json
import os
import shutil
import subprocess
from pathlib import Path
from typing import Callable

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tightbeam-bench"
PORTKEY = "1.15.2"
LITELLM = "1.82.6"

# What LiteLLM's proxy imports, beyond what its package asks for.
_PROXY_PACKAGES = """fastapi uvicorn uvloop httptools gunicorn orjson pyyaml rich backoff
    apscheduler pyjwt python-multipart cryptography pynacl websockets boto3 email-validator mcp
    rq""".split()
# conda-forge lacks fastapi-sso, which the proxy imports at its start and uses only for logins.
_SSO_STUB = {
    "base.py": "import pydantic\nclass OpenID(pydantic.BaseModel): ...\nDiscoveryDocument = dict",
    "microsoft.py": "class MicrosoftSSO: ...",
}


def _nginx(home: Path) -> None:
    # Unpacked, since installing the package would start a service.
    download = ["apt-get", "-qq", "download", "nginx"]
    if subprocess.run(download, cwd=home).returncode != 0:
        subprocess.run(["apt-get", "-qq", "update"], check=True)
        subprocess.run(download, cwd=home, check=True)
    subprocess.run(["dpkg", "-x", next(home.glob("nginx_*.deb")), home], check=True)


def _portkey(home: Path) -> None:
    manifest = {
        "dependencies": {"@portkey-ai/gateway": PORTKEY},
        # With later versions, every streamed request gets a 500.
        "overrides": {"@hono/node-server": "1.13.8"},
    }
    (home / "package.json").write_text(json.dumps(manifest))
    flags = ["--ignore-scripts", "--no-audit", "--no-fund", "--loglevel=error"]
    subprocess.run(["npm", "install", *flags], cwd=home, check=True, stdout=subprocess.DEVNULL)


def _litellm(home: Path) -> None:
    create = ["micromamba", "create", "-y", "-q", "-p", str(home / "env"), "-c", "conda-forge"]
    packages = ["python=3.12", f"litellm={LITELLM}", *_PROXY_PACKAGES]
    subprocess.run(create + packages, check=True, stdout=subprocess.DEVNULL)
    stub = home / "stub/fastapi_sso/sso"
    stub.mkdir(parents=True)
    for name, text in _SSO_STUB.items():
        (stub / name).write_text(text)


_RECIPES: dict[str, tuple[str, Callable[[Path], None]]] = {
    "nginx": ("apt-get", _nginx),
    "portkey": ("npm", _portkey),
    "litellm": ("micromamba", _litellm),
}


def obstacle(peer: str) -> str:
    """Installs `peer`, unless that is done. Returns why it cannot be run, or nothing."""
    home = CACHE / peer
    if peer not in _RECIPES or (home / "installed").exists():
        return ""
    tool, recipe = _RECIPES[peer]
    if not shutil.which(tool):
        return f"it is installed with {tool}, which is not on the PATH"
    shutil.rmtree(home, ignore_errors=True)
    home.mkdir(parents=True)
    try:
        recipe(home)
    except subprocess.CalledProcessError:
        return f"{tool} could not install it"
    (home / "installed").touch()
    return ""
