#include "store/postgres/checkpoint_notes.h"

#include "core/map.h"
#include "store/postgres/session.h"

#include <stdlib.h>

static struct {
    tb_map_t by_name;
    tb_list_t all;
    size_t count;
} notes = {.all = {{&notes.all.ends, &notes.all.ends}}};

/* The oldest notes, as many as one checkpoint takes. */
typedef struct {
    tb_pg_array_t names, log_ids;
    const tb_signing_key_t *key;
    bool is_stopping;
} round_t;

typedef enum { WRITTEN, OVERTAKEN, FAILED } outcome_t;

static void drop_oldest(size_t count) {
    TB_LIST_EACH (link, &notes.all) {
        if (count-- == 0)
            return;
        tb_pg_note_t *note = TB_OWNER(link, tb_pg_note_t, link);
        tb_list_remove(link);
        tb_map_remove(&notes.by_name, note);
        notes.count--;
        free(note);
    }
}

void tb_pg_notes_put(const tb_pg_note_t *note) {
    tb_pg_note_t *kept = tb_map_get(&notes.by_name, note->name);
    if (kept) {
        const tb_link_t link = kept->link;
        *kept = *note;
        kept->link = link;
        return;
    }
    *(kept = tb_alloc(sizeof *kept)) = *note;
    tb_map_add(&notes.by_name, kept);
    tb_list_append(&notes.all, &kept->link);
    notes.count++;
}

const tb_pg_note_t *tb_pg_notes_find(const char *name) {
    return tb_map_get(&notes.by_name, name);
}

size_t tb_pg_notes_count(void) {
    return notes.count;
}

void tb_pg_notes_clear(void) {
    drop_oldest(notes.count);
}

/* ---- Writing ---- */

static bool set_writer(bool is_writer, bool *is_at_rest, tb_err_t *err) {
    static const tb_pg_statement_t statement = {.sql = "SELECT set_checkpoint_writer($1)"};
    tb_pg_params_t params = {0};
    tb_pg_add_bool(&params, is_writer);
    PGresult *result = tb_pg_run(tb_pg_session(), &statement, &params, err);
    if (!result)
        return false;
    *is_at_rest = tb_pg_bool(result, 0, 0);
    PQclear(result);
    return true;
}

/* Fills `entries` for the first `count` notes, and returns how many there are. */
static size_t make_entries(const PGresult *result, size_t count, tb_checkpoint_entry_t *entries) {
    size_t made = 0;
    const tb_link_t *link = tb_list_first(&notes.all);
    for (int row = 0; row < (int)count; row++, link = tb_list_next(&notes.all, link)) {
        const tb_pg_note_t *note = TB_OWNER(link, tb_pg_note_t, link);
        const tb_pg_entry_t before = tb_pg_entry(result, row, TB_PG_HEAD_ENTRY);
        if (!tb_pg_bool(result, row, TB_PG_HEAD_IS_CURRENT) || note->number <= before.number)
            continue;
        tb_checkpoint_entry_t *entry = &entries[made++];
        *entry = (tb_checkpoint_entry_t){.event = note->event, .tip = note->tip};
        memcpy(entry->log, note->name, sizeof entry->log);
        if (note->tip.lines == 0) {
            entry->tip.lines = before.tip.lines + note->number - before.number;
            entry->tip.unchained_hash = before.tip.unchained_hash;
        }
    }
    return made;
}

static outcome_t store(round_t *round, tb_pg_array_t *lines, tb_err_t *err) {
    static const tb_pg_statement_t statement = {.sql = "SELECT write_checkpoint($1, $2)"};
    tb_pg_params_t params = {0};
    tb_pg_add_array(&params, &round->names);
    tb_pg_add_array(&params, lines);
    PGresult *result = tb_pg_run(tb_pg_session(), &statement, &params, err);
    const outcome_t outcome = !result ? FAILED : tb_pg_bool(result, 0, 0) ? WRITTEN : OVERTAKEN;
    PQclear(result);
    return outcome;
}

static outcome_t try_round(round_t *round, tb_err_t *err) {
    bool is_at_rest = false;
    if (round->is_stopping && !set_writer(false, &is_at_rest, err))
        return FAILED;
    tb_pg_checkpoint_head_t head;
    PGresult *result =
        tb_pg_checkpoint_head_read(tb_pg_session(), &round->names, &round->log_ids, &head, err);
    if (!result)
        return FAILED;
    tb_checkpoint_entry_t *entries = tb_alloc((round->names.count + 1) * sizeof *entries);
    const size_t count = make_entries(result, round->names.count, entries);
    PQclear(result);

    tb_checkpoint_state_t state = round->is_stopping ? head.state : TB_CHECKPOINT_RUNNING;
    if (is_at_rest && round->names.count == notes.count)
        state = TB_CHECKPOINT_STOPPED;
    tb_pg_array_t lines = {.type = TB_PG_BYTES};
    /* A key that is new signs at once, so that it vouches for all checkpoints so far. A gap
     * is stored at once too, before another replica's checkpoints fill it. */
    if (count > 0 || state != head.state || head.has_gap ||
        (round->key && head.chain.seq > 0 && !head.is_signed))
        tb_pg_checkpoints_encode(&lines, &head.chain, state, entries, count, round->key);
    const outcome_t outcome =
        lines.count + round->names.count > 0 ? store(round, &lines, err) : WRITTEN;
    if (outcome == WRITTEN && lines.count > 0)
        tb_pg_checkpoints_remember(&head.chain);
    tb_pg_array_free(&lines);
    free(entries);
    return outcome;
}

static bool write_round(const tb_signing_key_t *key, bool is_stopping, tb_err_t *err) {
    round_t round = {{.type = TB_PG_TEXT}, {.type = TB_PG_INT}, key, is_stopping};
    TB_LIST_EACH (link, &notes.all) {
        if (round.names.count == TB_CHECKPOINT_ENTRIES_MAX)
            break;
        const tb_pg_note_t *note = TB_OWNER(link, tb_pg_note_t, link);
        tb_pg_array_add_text(&round.names, tb_str(note->name));
        tb_pg_array_add_int(&round.log_ids, (int64_t)note->log_id);
    }
    outcome_t outcome = OVERTAKEN;
    for (int tries = 0; outcome == OVERTAKEN && tries < TB_PG_CHECKPOINT_TRIES; tries++)
        outcome = try_round(&round, err);
    if (outcome == WRITTEN)
        drop_oldest(round.names.count);
    tb_pg_array_free(&round.names);
    tb_pg_array_free(&round.log_ids);
    return outcome == OVERTAKEN ? tb_pg_checkpoints_fail_busy(err) : outcome == WRITTEN;
}

bool tb_pg_notes_write(const tb_signing_key_t *key, bool is_stopping, tb_err_t *err) {
    do {
        if (!write_round(key, is_stopping, err))
            return false;
    } while (notes.count > 0);
    return true;
}

bool tb_pg_notes_begin_writing(const tb_signing_key_t *key, tb_err_t *err) {
    return set_writer(true, &(bool){0}, err) && tb_pg_notes_write(key, false, err);
}
