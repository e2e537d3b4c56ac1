#include "store/verify_state.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

#define CHECKPOINTS_PER_STEP 100

static tb_finding_t problem(const tb_verifier_t *v, const char *kind, uint64_t line) {
    return (tb_finding_t){TB_FINDING_PROBLEM, kind, .place = v->place, .line = line};
}

static tb_finding_t note(const tb_verifier_t *v, const char *kind) {
    return (tb_finding_t){TB_FINDING_NOTE, kind, .place = v->place};
}

static void report_line(tb_verifier_t *v, const char *kind, uint64_t line, const char *text) {
    if (++v->checkpoint_problems <= TB_PROBLEMS_SHOWN)
        tb_verifier_report(v, problem(v, kind, line), "%s", text);
}

/* ---- One checkpoint ---- */

static void check_link(tb_verifier_t *v, const tb_checkpoint_t *checkpoint, uint64_t line) {
    const uint64_t seq = checkpoint->chain.seq, next = v->chain.seq + 1;
    tb_err_t text;
    if (v->follows_bad_line || (v->is_extract && seq > next))
        return;
    if (seq > next) {
        tb_err_set(&text, "checkpoints %" PRIu64 " to %" PRIu64 " are missing: they were removed",
                   next, seq - 1);
        report_line(v, "checkpoints_cut", line, text.text);
    } else if (seq < next || strcmp(checkpoint->prev.hex, v->chain.hash.hex) != 0) {
        report_line(v, "checkpoint_changed", line,
                    "does not follow the checkpoint before it: one of them was changed or moved");
    }
}

static const tb_signing_key_t *find_key(const tb_verify_options_t *options, tb_str_t id) {
    for (size_t i = 0; i < options->key_count; i++)
        if (tb_str_is(id, tb_signing_key_id(options->keys[i])))
            return options->keys[i];
    return NULL;
}

/* A run of checkpoints with an unknown key, or with none, is reported at its first line. */
static void check_signature(tb_verifier_t *v, const tb_checkpoint_t *checkpoint, uint64_t line) {
    const bool is_new_key = !tb_str_is(checkpoint->key_id, v->last_key.hex);
    const bool names_key = checkpoint->key_id.len > 0, has_keys = v->options->key_count > 0;
    const tb_signing_key_t *key = find_key(v->options, checkpoint->key_id);
    tb_str_copy(v->last_key.hex, sizeof v->last_key.hex, checkpoint->key_id);
    if (names_key && v->first_signed == 0) {
        v->first_signed = checkpoint->chain.seq;
        v->signed_ts = v->last_ts;
    }
    if (names_key && checkpoint->signature.len == 0)
        report_line(v, "unsigned", line, "its signature was removed");
    else if (key && checkpoint->chain.seq > v->options->checked_before.seq &&
             !tb_signing_check(key, checkpoint->head, checkpoint->signature))
        report_line(v, "bad_signature", line,
                    "its signature is wrong: the checkpoint was changed or forged");
    else if (has_keys && is_new_key && !names_key)
        report_line(v, "unsigned", line,
                    "checkpoints are no longer signed from here on: they were forged, or "
                    "history.signing_key_file was taken away");
    else if (has_keys && is_new_key && !key)
        report_line(v, "unknown_key", line,
                    "checkpoints have the signature of another key from here on; if you changed "
                    "the key, give --key once for each");
}

static bool contradicts(const tb_chain_t *known, const tb_chain_t *chain) {
    return known->seq == chain->seq && strcmp(known->hash.hex, chain->hash.hex) != 0;
}

static void check_against_kept(tb_verifier_t *v, const tb_checkpoint_t *checkpoint, uint64_t line) {
    const tb_chain_t *chain = &checkpoint->chain;
    for (size_t i = 0; i < v->options->kept_count; i++) {
        const tb_chain_t *kept = &v->options->kept[i].chain;
        if (kept->seq != chain->seq)
            continue;
        v->has_met_kept[i] = true;
        if (strcmp(kept->hash.hex, chain->hash.hex) != 0)
            report_line(v, "rewritten", line,
                        "differs from the kept checkpoint with its number: the checkpoints were "
                        "rolled back or rewritten, or that one is from another history");
    }
    if (contradicts(&v->remembered, chain) || contradicts(&v->options->checked_before, chain))
        report_line(v, "checkpoint_changed", line,
                    "is not the checkpoint that was written here: it was changed or replaced");
}

static void take_event(tb_verifier_t *v, tb_known_log_t *log, const tb_checkpoint_entry_t *entry) {
    /* These two settle what went before. A reset does not, since it hides a loss. */
    if (entry->event == TB_ENTRY_ERASED || entry->event == TB_ENTRY_REPAIRED) {
        size_t kept = 0;
        for (size_t i = 0; i < log->event_count; i++)
            if (log->events[i].event != TB_ENTRY_FOUND && log->events[i].event != TB_ENTRY_RESET)
                log->events[kept++] = log->events[i];
        log->event_count = kept;
    }
    log->events = tb_grow(log->events, log->event_count, &log->event_capacity, sizeof *log->events);
    log->events[log->event_count++] =
        (tb_past_event_t){entry->event, v->chain.seq, log->tip.lines, entry->tip.lines, v->last_ts};
}

static void take_entry(tb_verifier_t *v, const tb_checkpoint_entry_t *entry) {
    if (v->options->only_log && strcmp(entry->log, v->options->only_log) != 0)
        return;
    tb_known_log_t *log = tb_verifier_need_log(v, entry->log);
    if (entry->event == TB_ENTRY_ADOPTED)
        v->adopted++;
    else if (entry->event != TB_ENTRY_GREW)
        take_event(v, log, entry);
    if (tb_entry_starts_afresh(entry->event))
        log->claim_count = 0;
    log->tip = entry->tip;
    log->seq = v->chain.seq;
    log->is_torn = entry->is_torn;
    if (entry->tip.lines == 0)
        return;
    if (log->claim_capacity == 0)
        log->claims = tb_alloc((log->claim_capacity = 1) * sizeof *log->claims);
    log->claims = tb_grow(log->claims, log->claim_count, &log->claim_capacity, sizeof *log->claims);
    tb_claim_t *claim = &log->claims[log->claim_count++];
    *claim = (tb_claim_t){.lines = entry->tip.lines, .seq = v->chain.seq};
    memcpy(claim->hash_start, entry->tip.hash.hex, sizeof claim->hash_start);
}

static void take_checkpoint(tb_verifier_t *v, const tb_checkpoint_t *checkpoint, uint64_t line) {
    tb_str_copy(v->last_ts.text, sizeof v->last_ts.text, checkpoint->ts);
    if (v->result.checkpoints++ == 0)
        v->first_ts = v->last_ts;
    check_link(v, checkpoint, line);
    check_signature(v, checkpoint, line);
    check_against_kept(v, checkpoint, line);
    if (checkpoint->hidden > 0 && !v->is_extract)
        report_line(v, "checkpoint_changed", line, "was changed: some of its entries are hidden");
    v->chain = checkpoint->chain;
    v->state = v->is_extract ? TB_CHECKPOINT_RUNNING : checkpoint->state;
    v->follows_bad_line = false;
    for (size_t i = 0; i < checkpoint->count; i++)
        take_entry(v, &checkpoint->entries[i]);
}

/* ---- The file ---- */

/* Whether the bad line and all after it are torn, or still being written. If so, the next read
 * starts at that line again. */
static bool is_torn_from(tb_verifier_t *v, tb_line_t bad) {
    const off_t rest = tb_log_view_size(v->checkpoints) - bad.offset;
    tb_buf_t tail = {0};
    bool is_torn =
        rest <= (off_t)TB_CHECKPOINT_LINE_MAX &&
        tb_log_view_read(v->checkpoints, bad.offset, (size_t)rest, &tail, &(tb_err_t){0}) &&
        tb_checkpoint_is_torn(tb_buf_str(&tail));
    tb_pool_t *pool = tb_pool_new();
    tb_str_t lines = tb_buf_str(&tail);
    for (tb_str_t line; is_torn && tb_str_next_line(&lines, &line);)
        is_torn = !tb_checkpoint_decode(pool, line, &(tb_checkpoint_t){0}, &(tb_err_t){0});
    tb_pool_free(pool);
    tb_buf_free(&tail);
    if (is_torn)
        tb_log_view_seek(v->checkpoints, bad.offset, bad.number - 1);
    return is_torn;
}

/* Returns false at the end of the sound lines. */
static bool read_checkpoint(tb_verifier_t *v, tb_pool_t *pool) {
    tb_line_t line;
    tb_checkpoint_t checkpoint;
    tb_err_t err;
    if (!tb_log_view_next_line(v->checkpoints, &line, &err)) {
        tb_verifier_report(v, (tb_finding_t){TB_FINDING_PROBLEM, "unreadable", .place = ""}, "%s",
                           err.text);
        return false;
    }
    if (line.is_blank)
        return line.raw.len > 0;
    if (tb_checkpoint_decode(pool, line.text, &checkpoint, &err)) {
        take_checkpoint(v, &checkpoint, line.number);
        return true;
    }
    if (is_torn_from(v, line))
        return false;
    report_line(v, "checkpoint_changed", line.number, err.text);
    v->follows_bad_line = true;
    return true;
}

bool tb_verifier_step(tb_verifier_t *v) {
    bool has_more = v->checkpoints != NULL;
    for (size_t i = 0; has_more && i < CHECKPOINTS_PER_STEP; i++) {
        tb_pool_t *pool = tb_pool_new();
        has_more = read_checkpoint(v, pool);
        tb_pool_free(pool);
    }
    return has_more;
}

void tb_verifier_read_new_checkpoints(tb_verifier_t *v) {
    if (v->checkpoints && tb_log_view_refresh(v->checkpoints) == TB_VIEW_GROWN)
        while (tb_verifier_step(v))
            continue;
}

void tb_verifier_open_checkpoints(tb_verifier_t *v) {
    /* This comes first, so that it cannot be newer than the checkpoints that are read. */
    v->remembered = tb_reader_newest_checkpoint(v->reader);
    if (v->remembered.seq < v->options->checked_before.seq)
        v->remembered = v->options->checked_before;
    snprintf(v->place, sizeof v->place, "%s/" TB_CHECKPOINTS_FILE, tb_reader_place(v->reader));
    tb_err_t err;
    v->checkpoints = tb_reader_open_checkpoints(v->reader, &err);
    if (!v->checkpoints && errno == ENOENT && v->options->allows_extract &&
        v->remembered.seq == 0) {
        v->checkpoints = tb_reader_open_file(v->reader, TB_CHECKPOINTS_EXTRACT_FILE, &err);
        v->is_extract = v->checkpoints != NULL;
    }
    if (v->checkpoints) {
        tb_str_copy(v->place, sizeof v->place, tb_str(tb_log_view_place(v->checkpoints)));
    } else if (errno != ENOENT) {
        tb_verifier_report(v, (tb_finding_t){TB_FINDING_PROBLEM, "unreadable", .place = ""}, "%s",
                           err.text);
    }
}

/* ---- The sum ---- */

static void report_missing_checkpoints(tb_verifier_t *v) {
    if (v->remembered.seq > v->chain.seq && !v->checkpoints)
        tb_verifier_report(v, problem(v, "checkpoints_deleted", 0),
                           "was deleted or moved away; it had %" PRIu64 " checkpoints",
                           v->remembered.seq);
    else if (v->remembered.seq > v->chain.seq && !v->follows_bad_line)
        tb_verifier_report(v, problem(v, "checkpoints_cut", 0),
                           "was cut: it ends with checkpoint %" PRIu64 ", but had %" PRIu64,
                           v->chain.seq, v->remembered.seq);
    for (size_t i = 0; i < v->options->kept_count; i++) {
        const tb_checkpoint_t *kept = &v->options->kept[i];
        if (!v->has_met_kept[i])
            tb_verifier_report(v, problem(v, "rolled_back", 0),
                               "lacks the kept checkpoint %" PRIu64 " of %.*s: %s", kept->chain.seq,
                               TB_FMT(kept->ts),
                               v->is_extract ? "a partial export has only those that name its logs"
                                             : "the checkpoints were cut or rolled back");
    }
}

static void report_signatures(tb_verifier_t *v) {
    if (v->options->key_count == 0)
        tb_verifier_report(v, note(v, "signatures_not_checked"), "signatures were not checked; %s",
                           v->first_signed ? "give the public key with --key"
                                           : "there are none without history.signing_key_file");
    else if (v->first_signed == 0)
        tb_verifier_report(v, problem(v, "unsigned", 0),
                           "no checkpoint is signed: the signatures were removed, or "
                           "history.signing_key_file was never set");
    else if (v->first_signed > 1 && strcmp(v->signed_ts.text, v->first_ts.text) != 0)
        tb_verifier_report(v, note(v, "signed_later"),
                           "the checkpoints before number %" PRIu64
                           " are not signed, so the key proves no more than that nothing has "
                           "changed since %s",
                           v->first_signed, v->signed_ts.text);
}

void tb_verifier_sum_up_checkpoints(tb_verifier_t *v) {
    if (v->checkpoint_problems > TB_PROBLEMS_SHOWN)
        tb_verifier_report(v, problem(v, "checkpoint_changed", 0), "and %" PRIu64 " more",
                           v->checkpoint_problems - TB_PROBLEMS_SHOWN);
    report_missing_checkpoints(v);
    if (v->result.checkpoints == 0) {
        if (v->options->key_count > 0)
            tb_verifier_report(v, problem(v, "no_checkpoints", 0),
                               "has no checkpoint, so the key proves nothing: they were deleted, "
                               "or this history has not been used since the upgrade");
        else if (v->result.problems == 0 && v->result.logs > 0)
            tb_verifier_report(v, note(v, "no_checkpoints"),
                               "has no checkpoint, so signatures were not checked, and a changed "
                               "last line, a cut or a deleted log would not show");
        return;
    }
    if (v->result.problems == 0)
        tb_verifier_report(v, note(v, "checkpoints"), "%" PRIu64 " checkpoints, from %s to %s",
                           v->result.checkpoints, v->first_ts.text, v->last_ts.text);
    if (v->adopted > 0)
        tb_verifier_report(v, note(v, "adopted"),
                           "%" PRIu64 " entries took a log as it stood, at the first checkpoint "
                           "or after a crash",
                           v->adopted);
    if (v->is_extract)
        tb_verifier_report(v, note(v, "partial"),
                           "this is a partial export, which cannot show that other logs or later "
                           "lines are missing");
    report_signatures(v);
}
