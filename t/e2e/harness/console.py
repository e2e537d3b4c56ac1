"""An instance's console, and a client of its routes.

    def test_something(sandbox, provider):
        controller = sandbox.controller(provider)
        console = Console(sandbox, controller)  # Before the start, since it adds the settings.
        controller.start()
        assert console.query("spending", by="day")["rows"] == []

A browser signs in by opening `console.link`. The fixture `console` has done the first three lines,
and its controller is `console.instance`.
"""

import http.client
import json
import secrets
from email.message import Message
from typing import Any, NamedTuple, Optional

from fakes import DEADLINE

from .instance import Instance
from .sandbox import Sandbox


class Answer(NamedTuple):
    status: int
    headers: Message
    body: bytes

    @property
    def json(self) -> Any:
        return json.loads(self.body)

    def ok(self) -> Any:
        assert self.status == 200, self.body
        return self.json


class Console:
    def __init__(self, sandbox: Sandbox, instance: Instance) -> None:
        self.instance = instance
        self.address = sandbox.free_address()
        self.origin = f"http://{self.address}"
        self.token_file = instance.dir / "console-token"
        self.write_new_token()
        instance.configure({"console": {"listen": self.address, "token_file": "console-token"}})

    def write_new_token(self) -> None:
        """It counts from the next start or reload, or within two seconds."""
        self.token = secrets.token_hex(32)
        self.token_file.write_text(self.token + "\n")

    @property
    def link(self) -> str:
        return f"{self.origin}/#token={self.token}"

    def send(
        self, method: str, path: str, body: Any = None, secret: Optional[str] = None,
        headers: Optional[dict[str, str]] = None,
    ) -> Answer:
        """Shows `secret`, or the token; "" shows nothing. A body of bytes is sent as it is."""
        secret = self.token if secret is None else secret
        sent = {"Authorization": f"Bearer {secret}"} if secret else {}
        if body is not None:
            sent["Content-Type"] = "application/json"
            body = body if isinstance(body, bytes) else json.dumps(body).encode()
        connection = http.client.HTTPConnection(self.address, timeout=DEADLINE)
        try:
            connection.request(method, path, body, sent | (headers or {}))
            response = connection.getresponse()
            return Answer(response.status, response.headers, response.read())
        finally:
            connection.close()

    def sign_in(self) -> str:
        return self.send("POST", "/api/session", {"token": self.token}, secret="").ok()["session"]

    def status(self) -> Any:
        return self.send("GET", "/api/status").ok()

    def query(self, name: str, **members: Any) -> Any:
        return self.send("POST", f"/api/query/{name}", members).ok()
