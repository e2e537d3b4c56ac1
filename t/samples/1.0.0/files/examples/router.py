"""Two agents in one conversation, and a router that picks which of them answers."""

import sys

import tightbeam_pb2 as pb
from client import text, turn

CONVERSATION = "team"
AGENTS = {
    "coder": "You write and explain code.",
    "writer": "You write and edit prose.",
}
ROUTER = "Who should answer the last message? Reply with one word: " + " or ".join(AGENTS) + "."


def main(question: str) -> None:
    # The name "router" is special: the question joins the history, but the answer stays out of it.
    pick = turn(
        pb.TurnRequest(
            conversation=CONVERSATION,
            agent="router",
            system=ROUTER,
            messages=[pb.Message(role="user", content=text(question))],
        ),
        show=False,
    )
    name = "".join(block.text.text for block in pick.content).strip().lower()
    if name not in AGENTS:
        name = "writer"
    print(f"{name}: ", end="")
    # So this turn needs no messages.
    turn(pb.TurnRequest(conversation=CONVERSATION, agent=name, system=AGENTS[name]))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("usage: router.py QUESTION")
    main(sys.argv[1])
