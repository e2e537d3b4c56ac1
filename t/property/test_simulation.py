"""With a known bug put back into the engine, the simulation of t/sim fails."""

import shlex
import subprocess

import pytest

from .mutant import build_mutant

pytestmark = pytest.mark.mutation

LOG_ENDING = "    tb_records_add(&lane->appending, tb_record_hold(ending));\n"
TELL_AT_ONCE = """
    const tb_event_t complete = {TB_EVENT_COMPLETE, .answer = ending->message};
    if (ending->type == TB_RECORD_MESSAGE)
        turn->agent->event(turn->agent, &complete);
"""

BUGS = {
    "a complete before the sync": (
        "turn/queue.c", LOG_ENDING, LOG_ENDING + TELL_AT_ONCE,
        "a complete comes before its answer is synced",
    ),
    "a doubled append": ("turn/queue.c", LOG_ENDING, LOG_ENDING * 2, "has two endings in the log"),
    "no load after a failed append": (
        "turn/queue.c", "    lane->loaded = false;\n    if (lane->turn_count > 0)",
        "    tb_records_free(&lane->appending);\n    if (false)", "is logged after",
    ),
    "a stalled turn is run again": (
        "turn/dispatch.c", "else if (turn->state == TB_ASSIGNED && !turn->peer[0])",
        "else if (true)", "goes to the provider twice",
    ),
    "any id will do": (
        "turn/dispatch.c", "!job || !tb_secret_eq(job_id, tb_str(job->ref.id))", "!job",
        "a Job that",
    ),
    "an ack before the sync": (
        "scheduler/channel_jobs.c", "ack->needs > job->engine->mail.stored", "false",
        "is acknowledged before it is synced",
    ),
}


def run(command):
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


@pytest.mark.parametrize("bug", BUGS)
def test_the_simulation_finds(bug, tmp_path):
    path, old, new, finding = BUGS[bug]
    result = run([build_mutant("sim-mutant", path, old, new, tmp_path)])
    assert result.returncode == 1, result.stdout
    broken, advice = result.stdout.splitlines()
    assert finding in broken

    replay = run(shlex.split(advice.partition("replay it with: ")[2]))
    *trace, again, _ = replay.stdout.splitlines()
    assert again == broken
    assert any("the server starts" in line for line in trace)
