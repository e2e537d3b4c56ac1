"""A controller whose Jobs reach a fake under a real service's name, through a local proxy."""

from fakes.certificates import Authority
from fakes.clouds import HOSTS

from .http_api import HttpApi
from .http_protocols import PROTOCOLS
from .sandbox import Sandbox

CERTIFICATE_NAMES = ",".join(["IP:127.0.0.1", *(f"DNS:{host}" for host in HOSTS)])


def api_at(sandbox: Sandbox, authority: Authority, host: str, protocol: str = "chat") -> HttpApi:
    """Not yet started. Its credential directory has only ca.crt, and it asks for no token."""
    cloud = sandbox.cloud(host, authority)
    proxy = sandbox.proxy(cloud)
    proxy.alias = f"{host}:443"
    api = HttpApi(sandbox, PROTOCOLS[protocol], {"grpc.token_file": None}, cloud,
                  {"HTTPS_PROXY": proxy.url})
    credentials = api.controller.credentials()
    for path in credentials.path.iterdir():
        path.unlink()
    credentials.set("ca.crt", authority.ca.read_bytes())
    return api
