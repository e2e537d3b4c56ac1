"""Three replicas take random requests while they and their database fail in every way."""

import copy
import os
import random
import time

from fakes import DEADLINE
from harness.channels import inbox
from harness.chaos import checks
from harness.chaos.faults import Faults
from harness.chaos.load import Load
from harness.chaos.rig import BUDGET_TOKENS, Rig
from harness.proof import findings
from harness.spending import not_near_midnight
from harness.stored import Stored
from harness.waiting import becomes_true

FAULTS = int(os.environ.get("TB_TEST_REPLICA_FAULTS", 20))
SEED = int(os.environ.get("TB_TEST_SEED", random.randrange(1 << 32)))
EXPECTED_ERRORS = "error server: .*; until spending can be stored"


def leftovers(rig):
    """What is still held or open. The row of a dead session holds nothing."""
    holds = rig.database.query("SELECT * FROM holds WHERE session_is_alive(session)")
    tasks = inbox(rig.replicas[0], "message") | inbox(rig.replicas[0], "reply")
    wrong = {
        "holds": holds, "chat messages": tasks,
        "replicas without a session": len(rig.replicas) - len(rig.database.live_replicas()),
        "sockets to Slack, less one": len(rig.slack.sockets.open) - 1,
    }
    return {what: found for what, found in wrong.items() if found}


def assert_recovered(rig, load):
    assert becomes_true(lambda: not leftovers(rig), 2 * DEADLINE), leftovers(rig)
    names = sorted({each.log for each in load.acknowledged if each.log.startswith("shared")})
    for number, replica in enumerate(rig.replicas):
        for name in names[:1] + names[-1:]:
            tag = f"<q{10 ** 9 + number * len(names) + names.index(name)}>"
            assert becomes_true(lambda: load.own_turn(replica, tag, name, request_id=tag))
    assert rig.runtime.running


def what_verify_finds(rig):
    return findings("-c", rig.replicas[0].config_path, "--key", rig.public_key)


def assert_each_check_can_fail(rig, evidence):
    def finds(check, **changes):
        spoiled = copy.copy(evidence)
        vars(spoiled).update(changes)
        return check(spoiled)

    def with_log(lines):
        return evidence.logs | {seen.log: lines}

    seen = next(each for each in evidence.acknowledged if each.log.startswith("shared"))
    lines = evidence.logs[seen.log]
    answer = next(line for line in lines if line.text == seen.text)
    without = [line for line in lines if line is not answer]
    late = [line._replace(time=time.time()) for line in lines]
    for changed in without, lines + [answer], late:
        assert finds(checks.answers_not_stored_once, logs=with_log(changed))
    assert finds(checks.requests_done_twice, logs=with_log(lines + lines))
    assert finds(checks.requests_not_logged_first, logs=with_log(late))
    assert finds(checks.requests_not_logged_first, asked=evidence.asked * 2)
    for changed in without, without + [answer]:
        assert finds(checks.turns_that_overlap, logs=with_log(changed))
    payer, tokens = checks.tokens_asked_for(evidence).most_common(1)[0]
    one_more = evidence.asked[0]._replace(payer=payer, max_tokens=BUDGET_TOKENS - tokens + 1)
    assert finds(checks.budgets_passed, asked=evidence.asked + [one_more])
    chat = evidence.chat_messages[0][0]
    assert finds(checks.chat_messages_without_reply, posts=evidence.posts | {chat: ["Sorry"]})
    assert finds(checks.crashes, deaths=[(0, "was killed by signal 9")])
    assert finds(checks.crashes, deaths=[(0, "was killed by signal 11")], killed={0})

    log = Stored(rig.replicas[0]).log(seen.log)
    intact = log.read_bytes()
    log.write_bytes(intact.replace(seen.text.encode(), seen.text.upper().encode()))
    assert what_verify_finds(rig)[0]
    log.write_bytes(b"".join(intact.splitlines(keepends=True)[:-1]))  # The chain stays sound.
    assert what_verify_finds(rig)[0]
    rig.database.query("INSERT INTO holds SELECT 'stuck', id, id, false FROM sessions")
    assert "holds" in leftovers(rig)


def report(faults, load, evidence, seconds):
    print(f"\n{faults.counts.total()} faults in {seconds:.0f} s")
    for kind, count in sorted(faults.counts.items()):
        print(f"{count:7} {kind}")
    print("   done  failed")
    for kind, count in sorted(load.successes.items()):
        print(f"{count:7} {load.failures[kind]:7} {kind}")
    posts = [post for chat in evidence.posts.values() for post in chat]
    tokens = checks.tokens_asked_for(evidence)
    print(f"{len(load.chat_messages)} chat messages; {len(posts) - len(set(posts))} repeated posts")
    print(f"{len(load.exhausted)} budgets spent; the provider was asked for {tokens.total()} "
          f"of {len(tokens) * BUDGET_TOKENS} tokens")


@not_near_midnight
def test_replicas_keep_their_promises_under_faults(sandbox):
    print(f"TB_TEST_SEED={SEED}")
    rig = Rig(sandbox, SEED, payer_count=2 + FAULTS // 5)
    load = Load(rig, SEED)
    faults = Faults(rig, load, SEED)
    began = time.monotonic()
    try:
        with load.running():
            faults.run(FAULTS)
            assert becomes_true(lambda: load.exhausted), "no budget was reached"
        assert_recovered(rig, load)
    finally:
        for run in (run for replica in rig.replicas for run in replica.runs):
            run.log.allow(f"{EXPECTED_ERRORS}|{checks.DEATH}")

    evidence = checks.gather(rig, load, faults)
    report(faults, load, evidence, time.monotonic() - began)
    wrong = [f"{check.__name__}: {each}" for check in checks.CHECKS for each in check(evidence)[:5]]
    assert not wrong + load.surprises, "\n".join(wrong + load.surprises)
    assert becomes_true(lambda: rig.replicas[0].command("checkpoint").returncode == 0)
    problems, notes = what_verify_finds(rig)
    assert not problems and notes - {"adopted"} == {"ok", "checkpoints"}
    assert_each_check_can_fail(rig, evidence)
