"""The peers to compare with. Each has one worker, checks no key and stores nothing."""

import json
import shutil
from typing import Optional, Sequence

from . import provider
from .install import CACHE
from .peer import Peer
from .process import Failure, Server

_PORT = 9001
_NGINX_CONF = f"""
daemon off;
pid nginx.pid;
worker_processes 1;
events {{ worker_connections 4096; }}
http {{
    access_log off;
    client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
    uwsgi_temp_path temp; scgi_temp_path temp;
    client_max_body_size 4m;
    client_body_buffer_size 4m;
    keepalive_requests 1000000;
    upstream provider {{
        server 127.0.0.1:{provider.PORT};
        keepalive 128;
        keepalive_requests 1000000;
    }}
    server {{
        listen 127.0.0.1:{_PORT} backlog=1024;
        location / {{
            proxy_pass http://provider;
            proxy_http_version 1.1;
            proxy_set_header Connection "";
            proxy_buffering off;
        }}
    }}
}}
"""


class Direct(Peer):
    def launch(self) -> None:
        pass

    def target(self, streams: int) -> list[str]:
        return ["http", str(provider.PORT)]


class _Proxy(Peer):
    def serve(self, command: Sequence[object], env: Optional[dict[str, str]] = None) -> None:
        self.servers.append(Server(command, self.home, env))
        self.servers[-1].wait_listening(_PORT)

    def target(self, streams: int) -> list[str]:
        return ["http", str(_PORT)]


class Nginx(_Proxy):
    def launch(self) -> None:
        (self.home / "nginx.conf").write_text(_NGINX_CONF)
        binary = CACHE / "nginx/usr/sbin/nginx"
        self.serve([binary, "-e", "stderr", "-p", self.home, "-c", "nginx.conf"])


class Portkey(_Proxy):
    def launch(self) -> None:
        node = shutil.which("node")
        if not node:
            raise Failure("node is not on the PATH; leave portkey out of --peers")
        script = CACHE / "portkey/node_modules/@portkey-ai/gateway/build/start-server.js"
        self.serve([node, script, f"--port={_PORT}", "--headless"], {"NODE_ENV": "production"})

    def target(self, streams: int) -> list[str]:
        headers = ["x-portkey-provider: openai", f"x-portkey-custom-host: {provider.URL}"]
        return super().target(streams) + headers


class LiteLlm(_Proxy):
    paced_streams = 15  # At 100 it fills a core and falls behind.
    sessions = 3  # Ten would take it two minutes in each run.
    translates_sessions = True

    def launch(self) -> None:
        model = {"model": "openai/gpt-4o-mini", "api_base": provider.URL, "api_key": "fake"}
        settings = {
            "model_list": [{"model_name": "gpt-4o-mini", "litellm_params": model}],
            "litellm_settings": {
                "telemetry": False,
                # Else it would translate to Responses, which the provider does not speak.
                "use_chat_completions_url_for_anthropic_messages": True,
            },
        }
        (self.home / "litellm.yaml").write_text(json.dumps(settings))
        env = {
            "PYTHONPATH": str(CACHE / "litellm/stub"),
            "LITELLM_LOCAL_MODEL_COST_MAP": "True",
            "LITELLM_MODE": "PRODUCTION",
            "LITELLM_LOG": "ERROR",
        }
        flags = f"--config litellm.yaml --host 127.0.0.1 --port {_PORT} --telemetry False"
        self.serve([CACHE / "litellm/env/bin/litellm", *flags.split()], env)
