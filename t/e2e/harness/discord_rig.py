"""A controller whose one channel is on a fake Discord."""

from typing import Any, Optional

from fakes.certificates import Authority
from fakes.discord import FakeDiscord
from fakes.provider import FakeProvider

from .process import Environment
from .sandbox import Sandbox

RECONNECTING = r"channel-job: .*; connecting again in ([\d.]+) s"


class Rig:
    """Not yet started. With no `provider` the model repeats what it is told. `settings` are
    attributes of the fake."""

    def __init__(self, sandbox: Sandbox, provider: Optional[FakeProvider] = None,
                 tls: Optional[Authority] = None, **settings: Any) -> None:
        self.discord = sandbox.platform(FakeDiscord(tls.server_context() if tls else None))
        vars(self.discord).update(settings)
        self.controller = sandbox.chat_controller(self.discord, provider)
        self.credentials = self.controller.credentials("chat")
        if tls:
            self.credentials.set("ca.crt", tls.ca.read_bytes())

    def start(self, env: Environment = None) -> "Rig":
        """Returns once the bot is online."""
        count = self.discord.times_online
        self.controller.env |= env or {}
        self.controller.start()
        self.link = self.discord.wait_online(count + 1)
        self.controller.wait_online()
        return self

    def stop(self) -> None:
        """The next start may identify at once."""
        self.controller.quit()
        self.discord.identify_gap = 0

    def ask(self, chat: str, text: str, **fields: Any) -> str:
        """Returns the chat's next post."""
        count = len(self.discord.posts(chat))
        self.discord.write(chat, text, **fields)
        return self.discord.wait_posts(chat, count + 1)[count]

    def delays(self) -> list[float]:
        """The pauses before connecting again that the Job has announced."""
        return [float(match[1]) for match in self.controller.log.find(RECONNECTING)]

    def expect_error(self, pattern: str) -> None:
        self.controller.log.expect(f'error server: channel "chat": {pattern}')

    def take_refusals(self) -> list[int]:
        """Their statuses and close codes."""
        with self.discord.changed:
            taken, self.discord.refusals = self.discord.refusals, []
        return [each.status for each in taken]
