"""A controller whose channel is a fake Slack."""

from typing import Any, Optional

from fakes.provider import FakeProvider
from fakes.slack import FakeSlack

from .sandbox import Sandbox

CONNECTING_AGAIN = r"info channel-job: (.*); connecting again in ([\d.]+) s"


class SlackRig:
    def __init__(
        self, sandbox: Sandbox, provider: FakeProvider, slack: Optional[FakeSlack] = None
    ) -> None:
        self.slack = sandbox.platform(slack or FakeSlack())
        self.provider = provider
        self.controller = sandbox.chat_controller(self.slack, provider)
        self.credentials = self.controller.credentials("chat")

    def start(self) -> None:
        self.controller.start().wait_online()

    def heard(self, chat: str, markup: str, **more: Any) -> list[tuple[Any, ...]]:
        """Sends a message, and returns what the model saw of it once that has been answered."""
        count = len(self.slack.posts(chat))
        for event in self.slack.compose(chat, markup, **more):
            self.slack.emit(event)
        self.slack.wait_posts(chat, count + 1)
        dialogue = self.provider.last.dialogue
        answers = [i for i, block in enumerate(dialogue) if block[0] == "assistant"]
        return dialogue[answers[-1] + 1:] if answers else dialogue

    def answer(self, text: str, count: int = 1) -> list[str]:
        """Has the model give `text` in a DM, and returns the DM's `count` posts."""
        self.provider.reply(text)
        self.slack.write(self.slack.dm(), "go")
        return self.slack.wait_posts(self.slack.dm(), count)

    def pauses(self, count: int) -> list[float]:
        self.controller.log.wait(CONNECTING_AGAIN, count=count)
        return [float(match[2]) for match in self.controller.log.find(CONNECTING_AGAIN)[:count]]

    def expect_error(self, pattern: str) -> None:
        self.controller.log.expect(f'error server: channel "chat": .*{pattern}')

    def take_refusals(self) -> list[str]:
        taken = [refusal.message for refusal in self.slack.refusals]
        self.slack.refusals.clear()
        return taken
