#include "history/files.h"
#include "store/verify_state.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

/* How often a log is read again because checkpoints have come meanwhile. */
#define LOOKS_MAX 4

#define REMEDY "restore it, or accept it as it is with \"tightbeam repair\""

static tb_finding_t finding(tb_finding_t about, tb_finding_level_t level, const char *kind,
                            uint64_t line) {
    return (tb_finding_t){level, kind, about.log, about.place, .line = line};
}

/* ---- The log's own chain ---- */

static bool has_sound_chain(const tb_log_check_t *check) {
    for (size_t i = 0; i < check->count; i++)
        if (tb_log_check_problem(check, i))
            return false;
    return true;
}

bool tb_verifier_report_chain(tb_verifier_t *v, const tb_log_check_t *check, tb_finding_t about) {
    size_t count = 0;
    for (size_t i = 0; i < check->count; i++) {
        const char *problem = tb_log_check_problem(check, i);
        if (problem && ++count <= TB_PROBLEMS_SHOWN)
            tb_verifier_report(
                v, finding(about, TB_FINDING_PROBLEM, "damaged", check->lines[i].number), "%s",
                problem);
    }
    if (count > TB_PROBLEMS_SHOWN)
        tb_verifier_report(v, finding(about, TB_FINDING_PROBLEM, "damaged", 0), "and %zu more",
                           count - TB_PROBLEMS_SHOWN);
    if (count > 0)
        tb_verifier_report(v, (tb_finding_t){TB_FINDING_PROBLEM, "damaged", about.log, .place = ""},
                           "%s is damaged; restore it, or run \"tightbeam repair\" on it",
                           about.place);
    return count == 0;
}

static void report_ok(tb_verifier_t *v, const tb_log_check_t *check, tb_finding_t about) {
    about = finding(about, TB_FINDING_OK, "ok", 0);
    if (check->count == 0)
        tb_verifier_report(v, about, "ok, and empty");
    else
        tb_verifier_report(v, about, "ok; line %" PRIu64 " has hash %s",
                           check->lines[check->count - 1].number,
                           check->lines[check->count - 1].hash.hex);
}

void tb_verifier_report_sound(tb_verifier_t *v, const tb_log_check_t *check, tb_finding_t about) {
    report_ok(v, check, about);
    size_t unchained = 0;
    for (size_t i = 0; i < check->count; i++)
        unchained += !check->lines[i].chain_link.is_present;
    if (unchained > 0)
        tb_verifier_report(v, finding(about, TB_FINDING_NOTE, "unchained", 0),
                           "%zu of %zu lines have no hash of the line before, as in the Rust "
                           "program's logs, so a change to them may not show",
                           unchained, check->count);
}

/* ---- The log against its entries ---- */

/* One reading of a log. */
typedef struct {
    tb_log_check_t check; /* Empty if the log is missing. */
    bool is_missing, is_unreadable;
    tb_err_t err;
} look_t;

static void take_look(const tb_verifier_t *v, const tb_known_log_t *log, look_t *look) {
    *look = (look_t){0};
    tb_log_view_t *view = tb_reader_open_log(v->reader, log->name, &look->err);
    const bool may_be_torn =
        v->result.checkpoints > 0 && (v->state != TB_CHECKPOINT_STOPPED || log->is_torn);
    look->is_missing = !view && errno == ENOENT;
    look->is_unreadable =
        view ? !tb_log_check_view(&look->check, view, may_be_torn ? log->tip.lines : UINT64_MAX,
                                  &look->err)
             : !look->is_missing;
    tb_log_view_close(view);
}

/* The first entry whose line the log has, but with another hash. */
static const tb_claim_t *find_broken_claim(const tb_known_log_t *log, const tb_log_check_t *check) {
    for (const tb_claim_t *claim = log->claims; claim < log->claims + log->claim_count; claim++)
        if (claim->lines <= check->count &&
            memcmp(check->lines[claim->lines - 1].hash.hex, claim->hash_start,
                   sizeof claim->hash_start) != 0)
            return claim;
    return NULL;
}

/* The longest entry, if it has more lines than the log. That need not be the newest one, if the
 * log worker was deceived about the entry before it. */
static const tb_claim_t *find_cut_claim(const tb_known_log_t *log, const tb_log_check_t *check) {
    const tb_claim_t *longest = NULL;
    for (size_t i = 0; i < log->claim_count; i++)
        if (log->claims[i].lines > (longest ? longest->lines : check->count))
            longest = &log->claims[i];
    return longest;
}

static bool has_same_tip(const tb_known_log_t *log, const tb_log_check_t *check) {
    tb_log_tip_t tip = {0};
    for (size_t i = 0; i < log->tip.lines && i < check->count; i++)
        tb_log_tip_add(&tip, &check->lines[i].hash, check->lines[i].chain_link.is_present);
    return tb_log_tip_eq(&tip, &log->tip);
}

static bool matches_entries(const tb_known_log_t *log, const tb_log_check_t *check) {
    return log->claim_count == 0 || (!find_broken_claim(log, check) &&
                                     !find_cut_claim(log, check) && has_same_tip(log, check));
}

/* Whether another log's newest entry stands for exactly this file. */
static const tb_known_log_t *find_true_owner(const tb_verifier_t *v, const tb_log_check_t *check) {
    for (size_t i = 0; check->count > 0 && i < v->log_count; i++)
        if (v->logs[i]->tip.lines == check->count &&
            strcmp(v->logs[i]->tip.hash.hex, check->lines[check->count - 1].hash.hex) == 0)
            return v->logs[i];
    return NULL;
}

static void report_mismatch(tb_verifier_t *v, const tb_known_log_t *log, const look_t *look,
                            tb_finding_t about) {
    const tb_log_check_t *check = &look->check;
    const tb_claim_t *broken = find_broken_claim(log, check), *cut = find_cut_claim(log, check);
    const tb_known_log_t *owner = find_true_owner(v, check);
    if (look->is_missing)
        tb_verifier_report(v, finding(about, TB_FINDING_PROBLEM, "deleted", 0),
                           "was deleted or moved away: checkpoint %" PRIu64 " has %" PRIu64
                           " lines of it; restore it, or run \"tightbeam erase\"",
                           log->seq, log->tip.lines);
    else if (owner && (broken || cut))
        tb_verifier_report(v, finding(about, TB_FINDING_PROBLEM, "swapped", 0),
                           "was swapped: it has the lines of the log \"%s\"; restore it",
                           owner->name);
    else if (broken)
        tb_verifier_report(
            v,
            finding(about, TB_FINDING_PROBLEM, "changed", check->lines[broken->lines - 1].number),
            "was changed, or the chain was rewritten up to here: checkpoint %" PRIu64
            " has another hash for this line; " REMEDY,
            broken->seq);
    else if (cut)
        tb_verifier_report(v, finding(about, TB_FINDING_PROBLEM, "cut", 0),
                           "was cut: it has %zu lines, but checkpoint %" PRIu64 " has %" PRIu64
                           "; " REMEDY,
                           check->count, cut->seq, cut->lines);
    else
        tb_verifier_report(v, finding(about, TB_FINDING_PROBLEM, "changed", 0),
                           "one of the Rust program's lines was changed: checkpoint %" PRIu64
                           " has another hash for them; " REMEDY,
                           log->seq);
}

/* Whether the lines beyond the log's newest entry cannot be Tightbeam's own. */
static bool are_planted(const tb_verifier_t *v, const tb_known_log_t *log) {
    return v->state == TB_CHECKPOINT_STOPPED ||
           (log->is_settled && v->state == TB_CHECKPOINT_RUNNING &&
            log->lines_seen > log->tip.lines);
}

static void report_further_lines(tb_verifier_t *v, const tb_known_log_t *log,
                                 const tb_log_check_t *check, tb_finding_t about) {
    const uint64_t first = check->lines[log->tip.lines].number;
    if (!are_planted(v, log))
        tb_verifier_report(v, finding(about, TB_FINDING_NOTE, "too_new", first),
                           "the lines from here on are too new for a checkpoint");
    else if (log->tip.lines == 0)
        tb_verifier_report(v, finding(about, TB_FINDING_PROBLEM, "planted", 0),
                           "was planted: no checkpoint knows this log; move it away, or accept it "
                           "with \"tightbeam repair\"");
    else
        tb_verifier_report(v, finding(about, TB_FINDING_PROBLEM, "planted", first),
                           "the lines from here on were added by another program; " REMEDY);
}

static void report_event(tb_verifier_t *v, const tb_past_event_t *event, tb_finding_t about) {
    char when[sizeof event->ts + 64];
    snprintf(when, sizeof when, "%s (checkpoint %" PRIu64 ")", event->ts.text, event->seq);
    if (event->event == TB_ENTRY_ERASED)
        tb_verifier_report(v, finding(about, TB_FINDING_NOTE, "erased", 0), "was erased at %s",
                           when);
    else if (event->event == TB_ENTRY_IMPORTED)
        tb_verifier_report(v, finding(about, TB_FINDING_NOTE, "imported", 0),
                           "was imported at %s, with %" PRIu64 " lines", when, event->lines);
    else if (event->event == TB_ENTRY_REPAIRED)
        tb_verifier_report(v, finding(about, TB_FINDING_NOTE, "repaired", 0),
                           "was repaired at %s, from %" PRIu64 " lines to %" PRIu64
                           "; they are proved only as the repair left them",
                           when, event->lines_before, event->lines);
    else if (event->event == TB_ENTRY_RESET)
        tb_verifier_report(v, finding(about, TB_FINDING_PROBLEM, "lost", 0),
                           "had been deleted, cut or changed when it was reset at %s, with %" PRIu64
                           " lines in place of %" PRIu64
                           "; \"tightbeam erase\" or \"tightbeam repair\" accepts that",
                           when, event->lines, event->lines_before);
    else
        tb_verifier_report(v, finding(about, TB_FINDING_PROBLEM, "planted", 0),
                           "another program had planted lines in it, from line %" PRIu64
                           " on, when it was read at %s; \"tightbeam repair\" accepts them",
                           event->lines_before + 1, when);
}

static void report_look(tb_verifier_t *v, const tb_known_log_t *log, const look_t *look) {
    char file[TB_FILE_PATH_SIZE], place[PATH_MAX];
    tb_file_of_log(file, log->name);
    snprintf(place, sizeof place, "%s/%s", tb_reader_place(v->reader), file);
    const tb_finding_t about = {.log = log->name, .place = place};
    const tb_log_check_t *check = &look->check;
    const uint64_t problems_before = v->result.problems;
    v->result.logs += !look->is_missing;
    for (size_t i = 0; i < log->event_count; i++)
        report_event(v, &log->events[i], about);
    if (look->is_unreadable || (look->is_missing && log->seq == 0 && v->options->only_log)) {
        tb_verifier_report(v,
                           (tb_finding_t){TB_FINDING_PROBLEM, "unreadable", log->name, .place = ""},
                           "%s", look->err.text);
        return;
    }
    if (!tb_verifier_report_chain(v, check, about))
        return;
    if (!matches_entries(log, check))
        report_mismatch(v, log, look, about);
    else if (v->result.checkpoints > 0 && check->count > log->tip.lines)
        report_further_lines(v, log, check, about);
    if (check->torn_line > 0)
        tb_verifier_report(v, finding(about, TB_FINDING_NOTE, "torn", check->torn_line),
                           "an append was torn here by a crash, or is still being written");
    if (look->is_missing || v->result.problems > problems_before)
        return;
    if (log->tip.lines == 0)
        tb_verifier_report_sound(v, check, about);
    else
        report_ok(v, check, about);
}

void tb_verifier_check_log(tb_verifier_t *v, tb_known_log_t *log, bool may_wait) {
    look_t look;
    /* An erasure, a repair or a start may have come since the checkpoints were read. */
    for (size_t looks = 1;; looks++) {
        take_look(v, log, &look);
        const uint64_t seq = log->seq;
        const tb_checkpoint_state_t state = v->state;
        const bool is_fine = !look.is_unreadable && has_sound_chain(&look.check) &&
                             matches_entries(log, &look.check) &&
                             (look.check.count <= log->tip.lines || !are_planted(v, log));
        if (is_fine || looks == LOOKS_MAX)
            break;
        tb_verifier_read_new_checkpoints(v);
        if (log->seq == seq && v->state == state)
            break;
        tb_log_check_free(&look.check);
    }
    if (may_wait && v->result.checkpoints > 0 && look.check.count > log->tip.lines)
        log->lines_seen = look.check.count;
    else
        report_look(v, log, &look);
    tb_log_check_free(&look.check);
}
