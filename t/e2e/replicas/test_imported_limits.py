"""An import merges spending, models' tokens and pauses by the same rules in either store."""

import datetime
import json

from harness import ROOT
from harness.archives import export, import_into, members, pack
from harness.client_replicas import client_replicas, start_all
from harness.figures import model_status
from harness.spending import not_near_midnight, usage_report
from harness.waiting import becomes_true

NAMES = "spending.jsonl", "budgets.jsonl", "paused.json"
LOG = ("conversation.ndjson", (ROOT / "t/samples/1.0.0/history/conversation.ndjson").read_bytes())


def lines(*objects):
    return "".join(json.dumps(each) + "\n" for each in objects).encode()


def archive(day, amount):
    row = {"day": day, "model": "main"}
    return pack(
        LOG,
        ("spending.jsonl", lines({"v": 1, "event": "sum", "client": "ci", **row,
                                  "output_tokens": amount, "cost_nano_usd": amount})),
        ("budgets.jsonl", lines(row | {"tokens": amount})),
        ("paused.json", lines({"version": 1, "clients": ["web"]})))


def test_both_stores_merge_archives_alike(sandbox):
    samples = pack(LOG, *((name, (ROOT / "t/samples/v1" / name).read_bytes()) for name in NAMES))
    archives = [samples, samples, archive("2026-01-30", 7), archive("2026-12-25", 900),
                archive("2026-12-25", 5), archive("2026-02-01", 2**64 - 1)]
    [database], files = sandbox.replicas(1), sandbox.controller()
    files.configure({"history.postgres_file": None})
    results = []
    for controller in database, files:
        for each in archives:
            import_into(controller, each)
        parts = members(export(controller))
        totals = sorted(parts["budgets.jsonl"].splitlines())
        results.append((usage_report(controller, "--by", "day"), totals, parts["paused.json"]))
    assert results[0] == results[1]
    assert len(results[0][0]["rows"]) == 4 and json.loads(results[0][2])["clients"][-1] == "web"


@not_near_midnight
def test_running_replicas_learn_of_an_import(sandbox):
    a, b = start_all(client_replicas(sandbox, 2, {"daily_tokens": 1000}))
    today = str(datetime.datetime.now(datetime.timezone.utc).date())
    import_into(a.controller, archive(today, 1000))
    for rig in a, b:
        assert rig.agent("ci").start("Hi").error().code == 429
        assert becomes_true(lambda: rig.figures("web")["paused"] == 1)
        assert becomes_true(lambda: model_status(rig.controller)["budget"]["used_tokens"] == 1000)
