"""The runtime's prompts, and its router."""

import os
import re
import shutil

import pytest

from harness.process import run
from harness.real_runtime import bash, say, write_files

TEAM = {f"agents/{name}/a.md": f"I am {name}." for name in ("writer", "router", "Coder")}


def speakers(daemon):
    return [r.get("agent") for r in daemon.history().records() if r.get("role") == "assistant"]


def test_files_are_joined_in_the_order_of_their_components(sandbox, daemon, provider):
    write_files(daemon.dir / "etc", {
        "agent/a.md": " 3\n", "agent/a/z.md": "2", "agent/B.MD": "\ufeff1\r1\r\n",
        "agent/a-b.txt": "no", "agent/blank.md": "\ufeff \r\n", "agent/c.md/d.md": "4",
        "agent/._a.md": b"\0\5\26\7", "elsewhere/e.md": "5", "agents/notes.md": "no",
    })
    for name, target in {"a/up": "..", "d": "../elsewhere", "loop": "loop", ".#a.md": "x"}.items():
        (daemon.dir / "etc/agent" / name).symlink_to(target)
    sandbox.real_runtime(daemon, prompts={}).log.wait("warn runtime: skipping .*/a/up, which leads")
    say(daemon)
    assert provider.last.system == "1\n1\n\n\n2\n\n 3\n\n\n4\n\n5"
    assert speakers(daemon) == [None]


def test_a_config_map_of_named_agents_wins_and_repeats_nothing(sandbox, daemon, provider):
    agents = daemon.dir / "etc/agents"
    write_files(agents, {"..2026_01/solo/..2026_02/a.md": "Once", ".git/a.md": "no"})
    for place, stamp, name in (agents, "..2026_01", "solo"), (agents / "solo", "..2026_02", "a.md"):
        (place / "..data").symlink_to(stamp)
        (place / name).symlink_to(f"..data/{name}")
    sandbox.real_runtime(daemon)
    say(daemon)
    assert [request.system for request in provider.requests] == ["Once"]
    assert speakers(daemon) == ["solo"]


def test_the_router_picks_who_answers(sandbox, daemon, provider):
    sandbox.real_runtime(daemon, prompts=TEAM)
    for pick in "nobody", " Writer\n", "router", "coder":
        provider.reply(pick)
        provider.reply(bash("true"))
        provider.reply("Done")
        assert say(daemon, f"For {pick.strip()}") == "Done\n"
    expected = ["Coder", "writer", "writer", "Coder"]
    assert [(request.system, len(request.tools)) for request in provider.requests] == [
        turn for name in expected for turn in [("I am router.", 0), *[(f"I am {name}.", 4)] * 2]
    ]
    assert speakers(daemon)[::2] == speakers(daemon)[1::2] == expected
    assert daemon.history().texts()[:5] == ["For nobody", "", "exit code: 0", "Done", "For Writer"]


def test_a_queued_message_waits_out_the_router(sandbox, daemon, provider):
    sandbox.real_runtime(daemon, prompts=TEAM)
    routing = provider.hold()
    for text in "A", "coder", "B":
        provider.reply(text)
    first, second = daemon.sender(), daemon.sender()
    assert (first.send("a"), second.send("b")) == ("delivered", "queued")
    routing.finish("writer")
    second.wait_delivered()
    assert (first.answer(), second.answer()) == ("A\n", "B\n")


def test_prompts_are_read_for_each_message_and_hold_for_its_task(sandbox, daemon, provider):
    real = sandbox.real_runtime(daemon, prompts={"agent/a.md": "One"})
    prompt = daemon.dir / "etc/agent/a.md"
    provider.reply(bash(f"printf Two > {prompt}"))
    say(daemon)
    say(daemon)
    prompt.write_bytes(b"caf\xe9")
    say(daemon)
    real.log.wait("warn runtime: using the prompts as they were before: .*a.md:1: this is not")
    assert [request.system for request in provider.requests] == ["One", "One", "Two", "Two"]


def test_agents_come_and_go_without_a_restart(sandbox, daemon, provider):
    sandbox.real_runtime(daemon)
    write_files(daemon.dir / "etc", TEAM)
    provider.reply("writer")
    say(daemon)
    shutil.rmtree(daemon.dir / "etc/agents/writer")
    provider.reply("writer")
    say(daemon)
    assert speakers(daemon) == ["writer", "Coder"]


def test_a_file_that_is_left_out_gets_one_warning(sandbox, daemon):
    quiet = {f"agents/a/{name}": "x" for name in ("a.md", "a.md~", ".a.md.swp", ".git/HEAD")}
    loud = ["agents/a/rules.md.txt", "agents/a/b.markdown", "agents/notes.md"]
    real = sandbox.real_runtime(daemon, prompts=quiet | dict.fromkeys([*loud, "agent/a.md"], "x"))
    say(daemon)
    write_files(daemon.dir / "etc", {"agents/a/later": "x"})
    say(daemon)
    real.log.wait("skipping .*/later, which does not end in .md")
    skipped = re.findall(r"warn runtime: skipping \S*/etc/(\S+),", real.log.text)
    assert sorted(skipped) == sorted([*loud, "agent", "agents/a/later"])


def refusal(sandbox):
    done = run("--tools", "bash", env={"TIGHTBEAM_PREFIX": str(sandbox.dir)})
    assert done.returncode == 1 and done.stderr.startswith("tightbeam-runtime: ")
    return done.stderr


@pytest.mark.parametrize("files, reason", [
    ({}, "there is no prompt; put .md files in"),
    ({"agent/a.md": " \n", "agent/a.txt": "x"}, "no .md file with text is under"),
    ({"agent/rules.md.txt": "x"}, "rules.md.txt, which does not end in .md"),
    ({"agents/a/x.txt": "x", "agent/a.md": "x"}, "etc/agents/a; put the prompt there"),
    ({"agents/a/a.md": "x", "agents/b/a.md": "x"}, "several agents but none named router"),
    ({"agents/router/a.md": "x"}, "has only a router"),
    ({"agent/a.md": "x\ncafé".encode("cp1252")}, "a.md:2: this is not UTF-8 text"),
    ({"agent/a.md": "x".encode("utf-16-le")}, "a.md holds NUL bytes, as UTF-16 does"),
    ({"agent/a.md": "x" * 500_000, "agent/b.md": '"' * 250_000}, "b.md takes the prompt past"),
    ({"agent/" + "d/" * 32 + "a.md": "x"}, "more than 32 directories deep"),
    ({f"agents/{n}/a.md": "x" for n in range(257)}, "more than 256 agents"),
])
def test_bad_prompts(sandbox, files, reason):
    write_files(sandbox.dir / "etc", files)
    assert reason in refusal(sandbox)


def test_a_prompt_file_that_is_no_file(sandbox):
    write_files(sandbox.dir, {"etc/agent/a.md": "x"})
    os.mkfifo(odd := sandbox.dir / "etc/agent/b.md")
    assert "b.md is not a regular file" in refusal(sandbox)
    odd.unlink()
    odd.symlink_to("gone")
    assert "b.md: No such file" in refusal(sandbox)


def test_links_that_multiply_reach_a_limit(sandbox):
    for level in range(20):
        (directory := sandbox.dir / "etc" / (str(level) if level else "agent")).mkdir(parents=True)
        for name in "ab":
            (directory / name).symlink_to(f"../{level + 1}")
    assert "holds more than 10000 entries" in refusal(sandbox)
