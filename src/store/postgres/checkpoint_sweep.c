#include "store/postgres/checkpoint_sweep.h"

#include "store/postgres/checkpoint_notes.h"
#include "store/postgres/log_walk.h"
#include "store/postgres/session.h"

#include <stdlib.h>

/* The columns of list_pending_logs. */
enum { NAME, DEAD_SESSION };

static PGresult *list_logs(const char *after, bool takes_live_ones, tb_err_t *err) {
    static const tb_pg_statement_t statement = {.sql =
                                                    "SELECT * FROM list_pending_logs($1, $2, $3)"};
    tb_pg_params_t params = {0};
    tb_pg_add_text(&params, tb_str(after));
    tb_pg_add_bool(&params, takes_live_ones);
    tb_pg_add_int(&params, TB_PG_BATCH_MAX);
    return tb_pg_run(tb_pg_session(), &statement, &params, err);
}

static void note_walk(const tb_pg_walk_t *walk, tb_entry_event_t event) {
    if (walk->status != TB_LOG_DONE || walk->at.tip.lines <= walk->entry.tip.lines)
        return;
    tb_pg_note_t note = {
        .log_id = walk->log_id, .number = walk->at.number, .event = event, .tip = walk->at.tip};
    memcpy(note.name, walk->name, sizeof note.name);
    tb_pg_notes_put(&note);
}

/* The sessions were dead before their logs were read, so they have appended nothing since. */
static bool settle(const PGresult *listed, const tb_pg_walk_t *walks, tb_err_t *err) {
    static const tb_pg_statement_t statement = {.sql = "SELECT settle_pending_logs($1, $2)"};
    tb_pg_array_t names = {.type = TB_PG_TEXT}, sessions = {.type = TB_PG_INT};
    for (int row = 0; row < PQntuples(listed); row++) {
        if (PQgetisnull(listed, row, DEAD_SESSION) || walks[row].status == TB_LOG_FAILED)
            continue;
        tb_pg_array_add_text(&names, tb_pg_str(listed, row, NAME));
        tb_pg_array_add_int(&sessions, tb_pg_int(listed, row, DEAD_SESSION));
    }
    tb_pg_params_t params = {0};
    tb_pg_add_array(&params, &names);
    tb_pg_add_array(&params, &sessions);
    const bool ok = names.count == 0 || tb_pg_do(tb_pg_session(), &statement, &params, err);
    tb_pg_array_free(&names);
    tb_pg_array_free(&sessions);
    return ok;
}

/* This worker's own notes go first, so that the other lines are checked against them. */
static bool take_logs(const PGresult *listed, const tb_signing_key_t *key, tb_err_t *err) {
    if (tb_pg_notes_count() > 0 && !tb_pg_notes_write(key, false, err))
        return false;
    const int count = PQntuples(listed);
    tb_pg_walk_t *walks = tb_alloc((size_t)count * sizeof *walks);
    for (int row = 0; row < count; row++)
        tb_pg_walk_init(&walks[row], tb_pg_str(listed, row, NAME).ptr, TB_WALK_FROM_ENTRY);
    tb_pg_walks_finish(walks, (size_t)count);
    for (int row = 0; row < count; row++)
        note_walk(&walks[row],
                  PQgetisnull(listed, row, DEAD_SESSION) ? TB_ENTRY_GREW : TB_ENTRY_ADOPTED);
    const bool ok = tb_pg_notes_write(key, false, err) && settle(listed, walks, err);
    free(walks);
    return ok;
}

bool tb_pg_sweep(const tb_signing_key_t *key, bool takes_live_ones, tb_err_t *err) {
    char after[TB_LOG_NAME_SIZE] = "";
    for (;;) {
        PGresult *listed = list_logs(after, takes_live_ones, err);
        if (!listed)
            return false;
        const int count = PQntuples(listed);
        const bool ok = count == 0 || take_logs(listed, key, err);
        if (count > 0)
            tb_str_copy(after, sizeof after, tb_pg_str(listed, count - 1, NAME));
        PQclear(listed);
        if (!ok || count < TB_PG_BATCH_MAX)
            return ok;
    }
}
