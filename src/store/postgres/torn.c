#include "store/postgres/torn.h"

#include "core/log.h"
#include "history/files.h"
#include "store/postgres/session.h"
#include "store/torn.h"

#include <inttypes.h>
#include <stdio.h>

static bool give_rest(void *ctx, off_t offset, tb_buf_t *out, tb_err_t *err) {
    (void)err;
    const tb_str_t *rest = ctx;
    tb_buf_add(out, tb_str_skip(*rest, (size_t)offset));
    return true;
}

static bool is_torn(const tb_pg_walk_t *walk, tb_str_t rest) {
    tb_line_reader_t reader = {.path = walk->name, .source = give_rest, .source_ctx = &rest};
    tb_line_t first;
    tb_buf_t torn = {0};
    tb_err_t err;
    const bool found = tb_line_reader_next(&reader, &first, &err) && tb_torn_may_start(&first) &&
                       tb_torn_read(&reader, &first, &walk->at.chain, &torn, &err) && torn.len > 0;
    tb_buf_free(&torn);
    tb_line_reader_free(&reader);
    return found;
}

/* `whole` is a line at the start of `rest` that has only lost its newline. It stays. */
static bool move(const tb_pg_walk_t *walk, tb_str_t rest, tb_str_t whole, tb_err_t *err) {
    static const tb_pg_statement_t statement = {
        .sql = "SELECT set_torn_aside($1, $2, $3, $4, $5, $6, $7)"};
    char log_file[TB_FILE_PATH_SIZE], file[TB_FILE_PATH_SIZE + sizeof TB_TORN_SUFFIX];
    tb_file_of_log(log_file, walk->name);
    snprintf(file, sizeof file, "%s" TB_TORN_SUFFIX, log_file);
    tb_chain_t chain = walk->at.chain;
    if (whole.len > 0)
        tb_chain_follow(&chain, whole);
    tb_pg_params_t params = {0};
    tb_pg_add_int(&params, (int64_t)walk->log_id);
    tb_pg_add_int(&params, (int64_t)walk->at.number);
    tb_pg_add_bytes(&params, rest);
    tb_pg_add_int(&params, (int64_t)whole.len);
    tb_pg_add_int(&params, (int64_t)chain.seq);
    tb_pg_add_text(&params, tb_str(chain.hash.hex));
    tb_pg_add_text(&params, tb_str(file));
    PGresult *result = tb_pg_run(tb_pg_session(), &statement, &params, err);
    if (!result)
        return false;
    const tb_pg_log_place_t place = tb_pg_log_place(walk->name);
    if (tb_pg_bool(result, 0, 0))
        tb_log(TB_WARN,
               "%s:%" PRIu64 ": the last append was torn here; the rest has been moved to %s.torn",
               place.text, walk->at.number + 1, place.text);
    PQclear(result);
    return true;
}

bool tb_pg_torn_set_aside(const tb_pg_walk_t *walk, bool *was_torn, tb_err_t *err) {
    static const tb_pg_statement_t statement = {.sql = "SELECT rest_of_log($1, $2, $3)"};
    tb_pg_params_t params = {0};
    tb_pg_add_int(&params, (int64_t)walk->log_id);
    tb_pg_add_int(&params, (int64_t)walk->at.number);
    tb_pg_add_int(&params, (int64_t)tb_line_max());
    PGresult *result = tb_pg_run(tb_pg_session(), &statement, &params, err);
    if (!result)
        return false;
    const tb_str_t rest = tb_pg_str(result, 0, 0),
                   whole = tb_torn_whole_line(rest, &walk->at.chain);
    /* What a checkpoint has was not torn, but changed. */
    const bool spares_entry = walk->at.number >= walk->entry.number ||
                              strcmp(tb_sha256(whole).hex, walk->entry.tip.hash.hex) == 0;
    const bool moves = spares_entry && is_torn(walk, rest);
    const bool ok = !moves || move(walk, rest, whole, err);
    /* Another replica may have moved all of it meanwhile. */
    *was_torn = moves || (!PQgetisnull(result, 0, 0) && rest.len == 0);
    PQclear(result);
    return ok;
}
