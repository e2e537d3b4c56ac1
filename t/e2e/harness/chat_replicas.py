"""Replicas that share one Slack channel. The first of them runs it."""

import secrets
from typing import Any, Optional

from fakes.provider import FakeProvider
from fakes.slack import FakeSlack

from . import config
from .channels import inbox, wait_settled
from .contract import pb
from .controller import Controller
from .replicas import start_all
from .sandbox import Sandbox
from .waiting import becomes_true

LEADS = "info server: this replica now runs the channels and the inbox"
STOPS_LEADING = "info server: this replica no longer runs the channels and the inbox"


class ChatReplicas:
    def __init__(
        self, sandbox: Sandbox, provider: FakeProvider, count: int = 2,
        to_be_stopped: Optional[int] = None, changes: Optional[config.Settings] = None,
    ) -> None:
        """The session of the replica with that index ends soon after it is stopped."""
        self.slack = sandbox.platform(FakeSlack())
        self.chat = self.slack.dm()
        self.database = sandbox.database()
        self.all = [sandbox.chat_controller(self.slack, provider, changes) for _ in range(count)]
        for each in self.all:
            each.use_database(self.database)
        if to_be_stopped is not None:
            self.all[to_be_stopped].configure({"history.postgres_timeout": 2})
        self.cables = {each: sandbox.cable(each) for each in self.all}
        self.leader, *self.others = self.all
        self.leader.start().wait_online()
        start_all(self.others)

    def write(self, text: str) -> None:
        """Returns once it is stored."""
        (event,) = self.slack.compose(self.chat, text)
        self.slack.wait_acked(self.slack.emit(event))

    def subscribe(self, replica: Controller, **fields: Any) -> "Subscription":
        """Returns once the leader knows of an agent, and so no longer answers by itself."""
        subscription = Subscription(replica, **fields)
        self.wait_for_agent()
        return subscription

    def wait_for_agent(self) -> None:
        assert becomes_true(lambda: inbox(self.leader, "agent"))

    def posts(self, count: int) -> list[str]:
        """All of the chat's posts, once there are so many and nothing else is on its way."""
        self.slack.wait_posts(self.chat, count)
        wait_settled(self.leader)
        return self.slack.posts(self.chat)


class Subscription:
    def __init__(self, replica: Controller, **fields: Any) -> None:
        agent, self.id = replica.agent(), secrets.token_hex(4)
        fields = {"conversations": True, "cancels": True, "subscription_id": self.id} | fields
        self.call: Any = agent.method("Subscribe")(
            pb.SubscribeRequest(**fields), timeout=agent.deadline)

    def next(self) -> Any:
        return next(self.call)

    def next_task(self) -> dict[str, str]:
        """The fields of a turn that works on the next message."""
        message = self.next()
        assert not message.cancel
        return {"conversation": message.conversation, "reply_to": message.id}
