"""With a known bug put back into the engine, the simulation of t/sim fails."""

import shlex
import re
import subprocess

import pytest

from .mutant import build_mutant

pytestmark = pytest.mark.mutation

LOG_ENDING = "    tb_records_add(records, tb_record_hold(ending));\n"
TELL_AT_ONCE = """
    const tb_event_t complete = {TB_EVENT_COMPLETE, .answer = ending->message};
    if (ending->type == TB_RECORD_MESSAGE)
        tb_turn_agent(own->turn)->event(tb_turn_agent(own->turn), &complete);
"""

BUGS = {
    "an erased history stays in memory": (
        "engine/erasures.c", "tb_conversation_cache_forget(deps->conversations, target.id);", "",
        "is erased while it is in memory",
    ),
    "an erasure that does not wait for the inbox": (
        "engine/erasures.c", "tb_channels_have_synced(deps->channels, erasure->inbox_mark)", "true",
        "the inbox's file keeps a part of",
    ),
    "a late result begins an erased conversation": (
        "turn/own_turn.c", "if (brings_results_of_erased_calls(own))", "if (false)",
        "a result of an erased conversation begins it afresh",
    ),
    "a budget that overlooks reservations": (
        "policy/account.c", "tb_add_capped(budget->spent, budget->reserved)", "budget->spent",
        "may bill more than the budget",
    ),
    "a call before its reservation's sync": (
        "policy/bill.c", "state == TB_RESERVATION_HELD ?", "state != TB_RESERVATION_WAITING ?",
        "before its reservation is synced",
    ),
    "a hang-up that makes output free": (
        "policy/cost.c", "reserved_limit && !is_counted", "reserved_limit && false",
        "may bill more than the budget|before its reservation is synced",
    ),
    "a complete before the sync": (
        "turn/own_turn.c", LOG_ENDING, LOG_ENDING + TELL_AT_ONCE,
        "a complete comes before its answer is synced",
    ),
    "a doubled append": (
        "turn/own_turn.c", LOG_ENDING, LOG_ENDING * 2, "has two endings in the log",
    ),
    "no load after a failed append": (
        "conversation/conversation.c", "status == TB_LOG_DONE ? READY : STALE", "READY",
        "is logged after|but the synced history has|a point does not cover log",
    ),
    "a saved point forgets a member": (
        "conversation/history_point.c", "MEMBER(history->latest_has_failed);", "",
        "a saved point loses a member",
    ),
    "a stalled turn is run again": (
        "turn/deadlines.c", "else if (tb_ticket_can_be_reassigned(ticket))", "else if (true)",
        "goes to the provider twice",
    ),
    "a turn that its Job passed over stays open": (
        "turn/dispatcher.c", "if (claim_order_of(poll) == CLAIMS_LAST)", "if (false)",
        "stays open though its Job has asked for another",
    ),
    "a call closes before the sync": (
        "turn/holdback.c", "if (has_due_call)", "if (false)",
        "a call is closed before it is synced",
    ),
    "a response ends before the sync": (
        "turn/holdback.c", "if (data->after_ending.len > 0)", "if (false)",
        "a response ends before its ending is synced",
    ),
    "a conversation takes both APIs": (
        "turn/turn.c", "api != TB_API_NONE && api != turn->kind->api", "false",
        "gets a turn of the other API",
    ),
    "any id will do": (
        "scheduler/scheduler.c", " && tb_secret_eq(id, tb_str(job->ref.id))", "", "Job that",
    ),
    "an ack before the sync": (
        "inbox/channel_jobs.c", "!tb_inbox_file_has_synced(job->jobs->file, ack->mark)", "false",
        "is acknowledged before it is synced",
    ),
    "a clean stop counts as a failure": (
        "inbox/channel_messages.c", "false;\n    message->deliveries--;", "false;",
        "a clean stop counts against",
    ),
    "a reply starts over": (
        "inbox/replies.c", '(uint32_t)tb_json_get_count(json, "parts")', "0", "goes on after part",
    ),
    "a successor does not wait for the handover": (
        "inbox/channel_jobs.c", "!channel || strcmp(channel, JOB_OF(link)->name) == 0", "!channel",
        "a Job that hands over may still post it",
    ),
    "a fallback ignores the client's models": (
        "turn/fallbacks.c", "tb_conf_client(conf, fallbacks->client)", "&tb_unlimited_client",
        "falls back to a model that its client may not use",
    ),
    "a message stays with its channel's former client": (
        "inbox/channel_messages.c", "if (channel)\n        memcpy", "if (false)\n        memcpy",
        "is delivered to client|waits for ever|overtakes",
    ),
    "a retry does not wait": (
        "inbox/responder.c", "plan(responder, ASK, wait)", "plan(responder, ASK, 0)",
        "retries before the wait is over",
    ),
}
REPLICAS_BUGS = {
    "a history in memory is taken for current": (
        "conversation/sharing.c", "last_read_done > moment", "last_read_done > 0 * moment",
        "a recall gets a history that lacks a stored turn",
    ),
    "the router's log does not catch up": (
        "conversation/conversation.c", "is_router_log_behind = true",
        "is_router_log_behind = false",
        "a request that has a logged answer is run again",
    ),
    "a lost race takes no hold": (
        "turn/queue.c", "has_lost_race |= !queue->running", "has_lost_race = false",
        "a record loses two races in a row",
    ),
    "a turn goes on in a log that was replaced": (
        "turn/turn.c", "return turn->is_opening_stored &&\n", "return false &&\n",
        "is logged without its request|goes on after its ending|is not logged|is logged twice",
    ),
}


def run(command):
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


@pytest.mark.parametrize("bug", BUGS | REPLICAS_BUGS)
def test_the_simulation_finds(bug, tmp_path):
    path, old, new, finding = (BUGS | REPLICAS_BUGS)[bug]
    flags = ["--replicas"] if bug in REPLICAS_BUGS else []
    result = run([build_mutant("sim-mutant", path, old, new, tmp_path), *flags])
    assert result.returncode == 1, result.stdout
    broken, advice = result.stdout.splitlines()
    assert re.search(finding, broken)

    replay = run(shlex.split(advice.partition("replay it with: ")[2]))
    *trace, again, _ = replay.stdout.splitlines()
    assert again == broken
    # Some rare states of a saved point are checked before the server starts.
    assert any("the server starts" in line for line in trace) or "a saved point loses" in broken
