"""Cancels tasks of the bundled runtime at random points, with restarts before and after.

TB_TEST_CANCELS sets the number of tasks. TB_TEST_SEED picks other ones.
"""

import collections
import itertools
import os
import random
import signal
import time

from fakes.mcp import text_result
from fakes.script import ToolCall
from harness import procfs
from harness.process import run
from harness.real_runtime import CONNECTED
from harness.terminal import CTRL_C
from harness.waiting import becomes_true

SEED = int(os.environ.get("TB_TEST_SEED", "1"))
# Where the task is, how it is cancelled, and what restarts just before. A restart ends the sender,
# so Ctrl-C cannot follow one; and a graceful stop would wait for a stream or an MCP call.
CASES = [("queued", "Ctrl-C", None)] + [
    (point, way, restart)
    for point, restarts in {
        "streaming": [None, "crash", "runtime"],
        "command": [None, "quit", "crash", "runtime"],
        "mcp": [None, "crash", "runtime"],
        "anywhere": [None],
    }.items()
    for restart in restarts
    for way in ["cancel", "reset"] + ["Ctrl-C"] * (restart is None)
]
COUNT = int(os.environ.get("TB_TEST_CANCELS", len(CASES)))


class Sidecar:
    """The daemon, the runtime and an MCP server, which outlast the tasks."""

    def __init__(self, sandbox, provider):
        self.sandbox, self.provider = sandbox, provider
        self.mcp = sandbox.mcp("json")
        self.daemon = sandbox.daemon(provider)
        self.daemon.mcp_server("a", self.mcp.url, {"auth_token": self.mcp.token})
        self.starts = sandbox.dir / "starts"  # A line for each command: its id, and its pids.
        self.starts.touch()
        self.mcp.tools = {name: {"type": "object"} for name in ("quick", "slow")}
        self.runtime = sandbox.real_runtime(self.daemon.start())

    def restart(self, what):
        if what == "runtime":
            mark = self.daemon.log.mark()
            self.runtime.signal(signal.SIGTERM)
            assert self.runtime.wait() == 0
            self.daemon.log.wait("the runtime has disconnected", mark)
            self.runtime = self.sandbox.real_runtime(self.daemon)
        elif what:
            getattr(self.daemon, what)()
            self.daemon.start().log.wait(CONNECTED)

    def commands(self):
        return [line.split() for line in self.starts.read_text().splitlines()]

    def started(self):
        """The ids of all the calls that have begun to run."""
        return [id for id, *_ in self.commands()] + [each["id"] for _, each in self.mcp.calls]

    def results(self, id):
        """The text of each result that the log has for a call."""
        records = self.daemon.history().records()
        return [each["content"][0]["text"] for each in records if each.get("tool_call_id") == id]


class Task:
    """Scripts the model's answers to one message. It never ends by itself."""

    def __init__(self, sidecar, name, rng):
        self.sidecar, self.name, self.rng = sidecar, name, rng
        self.last_text = name
        self.ids = (f"{name}_call{number}" for number in itertools.count())
        self.replies = []
        self.finishing = []  # The ids of the calls that end before the cancel.
        self.forbidden = []  # Of those that only the cancel keeps from running.

    def command(self, waits=False):
        id = next(self.ids)
        record = f"echo {id} $$ $! >> {self.sidecar.starts}"
        script = f"sleep 600 & {record}; wait" if waits else f"{record}; echo ran"
        return ToolCall("bash", {"command": script}, id)

    def mcp_call(self, tool="quick"):
        id = next(self.ids)
        return ToolCall(tool, {"id": id}, id)

    def quick_calls(self):
        kinds = self.rng.choices([self.command, self.mcp_call], k=self.rng.randint(1, 3))
        return [kind() for kind in kinds]

    def answer(self, *calls):
        """Scripts the next answer. One without calls stays in the middle of its text."""
        before, text = self.last_text, f"{self.name} answer {len(self.replies)}"

        def is_next(request):
            texts = [item[1] for item in request.dialogue if item[0] in ("user", "assistant")]
            return [each for each in texts if each.startswith("task")][-1] == before

        self.replies.append(self.sidecar.provider.hold(text, when=is_next))
        if calls:
            self.replies[-1].finish(*calls)
            self.last_text = text
        return self.replies[-1]

    def script(self, point):
        for _ in range(8 if point == "anywhere" else self.rng.randint(0, 2)):
            calls = self.quick_calls()
            self.answer(*calls)
            self.finishing += [call.id for call in calls if point not in ("anywhere", "queued")]
        if point in ("command", "mcp"):
            quick = [self.mcp_call()] + (self.quick_calls() if point == "command" else [])
            self.finishing += [call.id for call in quick]
            self.beside_slow = [call.id for call in quick if call.name == "quick"]
            self.slow = self.command(waits=True) if point == "command" else self.mcp_call("slow")
            self.held = self.sidecar.mcp.hold("slow") if point == "mcp" else None
            after = self.command() if point == "command" else self.mcp_call()
            self.forbidden.append(after.id)
            self.answer(*quick, self.slow, after)
        self.stream = self.answer()

    def reach(self, point, restart):
        if point == "streaming":
            self.stream.wait_request()
        elif point == "anywhere":
            self.replies[self.rng.randrange(4)].wait_request()
            time.sleep(self.rng.uniform(0, 0.02))  # Picks a moment; nothing is waited for.
        else:
            assert becomes_true(lambda: self.slow.id in self.sidecar.started())
            if restart != "quit":  # That must wait for them itself.
                is_logged = becomes_true(lambda: all(map(self.sidecar.results, self.beside_slow)))
                assert is_logged, "an MCP result has come, but is not logged"

    def logged_answers(self):
        texts = self.sidecar.daemon.history().texts()
        return [text for text in texts if text.startswith(self.name + " answer")]

    def own(self, ids):
        return sorted(id for id in ids if id.startswith(self.name + "_"))


def cancel(daemon, way, send):
    if way == "Ctrl-C":
        send.type(CTRL_C)
        assert send.wait() == -signal.SIGINT and send.shown.endswith("the task was cancelled\n")
    else:
        done = daemon.run(way)
        assert done.returncode == 0, done.stderr
        assert send.wait() == 1


def cancel_while_queued(sidecar, task):
    reply = sidecar.provider.hold("Once", when="task in front")
    in_front = sidecar.daemon.sent("task in front")
    with sidecar.daemon.terminal("send", task.name) as send:
        send.expect("waits its turn")
        cancel(sidecar.daemon, "Ctrl-C", send)
    reply.finish()
    assert in_front.answer() == "Once\n"


def cancel_while_running(sidecar, task, point, way, restart):
    """Returns the sender of the next message, if that was queued before the cancel."""
    with sidecar.daemon.terminal("send", task.name) as send:
        task.reach(point, restart)
        if restart == "crash" and point == "streaming":
            task.stream = task.answer()
        sidecar.restart(restart)
        is_streaming = point == "streaming" or (point, restart) == ("mcp", "crash")
        if is_streaming:
            task.stream.wait_request()
        waiting = None
        if restart != "runtime" and task.rng.random() < 0.4:  # A new runtime would be free.
            waiting = sidecar.daemon.sent("task after", "queued")
        cancel(sidecar.daemon, way, send)
    if is_streaming:
        task.stream.wait_hang_up()
    return waiting


def play(sidecar, task, point, way, restart):
    """Returns the ids of the task's commands that had started when it was cancelled."""
    task.script(point)
    waiting = None
    if point == "queued":
        cancel_while_queued(sidecar, task)
    else:
        waiting = cancel_while_running(sidecar, task, point, way, restart)
    pids = [int(pid) for id, *each in sidecar.commands() if task.own([id]) for pid in each]
    started, answers = [id for id, *_ in sidecar.commands()], task.logged_answers()
    assert becomes_true(lambda: not any(map(procfs.is_alive, pids))), "a command runs on"
    if point == "mcp":
        task.held.finish(text_result("late"))

    if waiting:
        waiting.wait_delivered()
        assert waiting.answer() == "OK\n"
    sidecar.restart(task.rng.choice([None, None, "quit", "crash", "runtime"]))
    done = sidecar.daemon.run("send", "task after")
    assert (done.returncode, done.stdout) == (0, "OK\n\n"), done.stderr

    assert [id for id in task.own(sidecar.started()) if len(sidecar.results(id)) != 1] == []
    assert task.logged_answers() == answers
    assert not set(task.forbidden) & set(sidecar.started())
    assert (task.name in sidecar.daemon.history().texts()) == (point != "queued")
    commands = {id for id, *_ in sidecar.commands()}
    for id in task.finishing:
        # A runtime that ends takes the results of its open round with it.
        if id not in commands or restart != "runtime":
            (result,) = sidecar.results(id)
            assert "ran" in result.split(), f"{id} has lost its result"
    return task.own(started)


def test_nothing_of_a_task_runs_after_its_cancel(sandbox, provider):
    rng = random.Random(SEED)
    sidecar = Sidecar(sandbox, provider)
    cases = itertools.chain.from_iterable(rng.sample(CASES, len(CASES)) for _ in range(COUNT))
    before_cancel = []
    for number, case in zip(range(COUNT), cases):
        print(f"TB_TEST_SEED={SEED}: task{number}", case)
        logged = len(sidecar.daemon.history().lines()) if number else 0
        try:
            before_cancel += play(sidecar, Task(sidecar, f"task{number}", rng), *case)
        except AssertionError:
            print(*sidecar.daemon.history().lines()[logged:], sep="\n")
            raise
        assert sorted(id for id, *_ in sidecar.commands()) == sorted(before_cancel)

    assert [id for id, count in collections.Counter(sidecar.started()).items() if count > 1] == []
    done = run("verify", sidecar.daemon.history().path)
    assert done.returncode == 0, done.stdout + done.stderr
