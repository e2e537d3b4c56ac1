"""A credential directory."""

from pathlib import Path
from typing import Optional, Union

from fakes.provider import FakeProvider


class Credentials:
    def __init__(self, path: Path) -> None:
        path.mkdir(parents=True, exist_ok=True)
        self.path = path

    def set(self, key: str, value: Optional[Union[str, bytes]]) -> None:
        """None removes the key."""
        if value is None:
            (self.path / key).unlink()
        else:
            (self.path / key).write_bytes(value.encode() if isinstance(value, str) else value)

    def fill(self, keys: dict[str, str]) -> None:
        """base-url comes first, so that a running Job never has a token without it."""
        for key in sorted(keys, key=lambda key: key != "base-url"):
            self.set(key, keys[key])

    def point_at(self, provider: FakeProvider) -> None:
        self.set("base-url", provider.base_url)
        self.set("provider", provider.name)
        self.set("model", provider.dialect.model)
        if provider.dialect.api:
            self.set("api", provider.dialect.api)
        else:
            (self.path / "api").unlink(missing_ok=True)
        self.set("api-key", provider.api_key)
