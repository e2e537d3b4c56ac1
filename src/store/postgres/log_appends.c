#include "store/postgres/log_appends.h"

#include "core/log.h"
#include "store/answer_line.h"
#include "store/postgres/checkpointer.h"
#include "store/postgres/limits.h"
#include "store/postgres/log_reply.h"
#include "store/postgres/quota.h"
#include "store/postgres/session.h"
#include "store/quota.h"

#include <inttypes.h>

#define BATCH_BYTES_MAX (4 * TB_MIB) /* One append may have more. */

/* The arrays that append_logs takes, in its order. */
enum {
    NAMES,
    CONVERSATIONS,
    LOG_IDS,
    AFTERS,
    PREVS,
    HOLDS,
    GIVES_BACK,
    SEQS,
    HASHES,
    ANSWER_LINES,
    FIRSTS,
    LINE_ENDS,
    ARRAY_COUNT,
};

typedef struct {
    uint64_t id;
    tb_log_request_t request;
    tb_chain_t chain; /* Of its last line. */
    size_t line_count;
    size_t lines_end, answers_end; /* In the batch's buffers. */
} append_t;

static struct {
    append_t appends[TB_PG_BATCH_MAX];
    size_t count;
    tb_buf_t lines, answers;
} batch;

static void reply(const append_t *append, tb_log_reply_t header, const tb_err_t *cause) {
    tb_buf_t message = tb_pg_log_reply_new();
    tb_pg_log_reply_send(append->id, append->request.name, header, &message, cause);
}

/* ---- Making the lines ---- */

static bool make_lines(append_t *append, tb_str_t records, tb_err_t *err) {
    const tb_log_request_t *request = &append->request;
    const tb_pg_log_place_t place = tb_pg_log_place(request->name);
    append->chain = request->chain;
    for (tb_str_t record; tb_str_next_line(&records, &record); append->line_count++) {
        if (!tb_log_check_record(place.text, record, err))
            return false;
        if (request->append.number == 0) {
            tb_chain_extend(&append->chain, record, &batch.lines);
            continue;
        }
        tb_buf_t marked = {0};
        tb_marks_add(&marked, record, request->append, request->chain.seq);
        tb_chain_extend(&append->chain, tb_buf_str(&marked), &batch.lines);
        tb_buf_free(&marked);
        tb_answer_lines_put(&batch.answers, request->name, record);
    }
    return true;
}

void tb_pg_appends_add(const tb_log_request_t *request, uint64_t id, tb_str_t records) {
    if (batch.count == TB_PG_BATCH_MAX || batch.lines.len + records.len > BATCH_BYTES_MAX)
        tb_pg_appends_store();
    append_t *append = &batch.appends[batch.count];
    *append = (append_t){.id = id, .request = *request};
    /* It goes to the database as text. */
    if (!tb_str_is_word(tb_str(request->chain.hash.hex), ""))
        tb_die("the server named a line that cannot exist");
    const size_t lines_start = batch.lines.len, answers_start = batch.answers.len;
    tb_err_t err;
    tb_log_status_t status = make_lines(append, records, &err) ? TB_LOG_DONE : TB_LOG_FAILED;
    if (status == TB_LOG_DONE &&
        !tb_pg_quota_take(batch.lines.len - lines_start + TB_QUOTA_FILE_COST, lines_start, &err))
        status = tb_pg_failure_status();
    if (status != TB_LOG_DONE || append->line_count == 0) {
        batch.lines.len = lines_start;
        batch.answers.len = answers_start;
        reply(
            append,
            (tb_log_reply_t){.status = status, .chain = request->chain, .log_id = request->log_id},
            &err);
        return;
    }
    append->lines_end = batch.lines.len;
    append->answers_end = batch.answers.len;
    if (++batch.count == 1 && batch.lines.len > BATCH_BYTES_MAX)
        tb_pg_appends_store();
}

bool tb_pg_appends_use_hold(uint64_t hold) {
    for (size_t i = 0; i < batch.count; i++)
        if (batch.appends[i].request.hold == hold)
            return true;
    return false;
}

/* ---- Storing them ---- */

static void fill_arrays(tb_pg_array_t arrays[ARRAY_COUNT]) {
    int64_t first = 1;
    size_t answers_start = 0;
    for (const append_t *append = batch.appends; append < batch.appends + batch.count; append++) {
        const tb_log_request_t *request = &append->request;
        tb_pg_array_add_text(&arrays[NAMES], tb_str(request->name));
        tb_pg_array_add_text(&arrays[CONVERSATIONS], tb_conversation_of_log(request->name));
        tb_pg_array_add_int(&arrays[LOG_IDS], (int64_t)request->log_id);
        tb_pg_array_add_int(&arrays[AFTERS], (int64_t)request->lines);
        tb_pg_array_add_text(&arrays[PREVS], tb_str(request->chain.hash.hex));
        tb_pg_array_add_int(&arrays[HOLDS], (int64_t)request->hold);
        tb_pg_array_add_bool(&arrays[GIVES_BACK], request->gives_back);
        tb_pg_array_add_int(&arrays[SEQS], (int64_t)append->chain.seq);
        tb_pg_array_add_text(&arrays[HASHES], tb_str(append->chain.hash.hex));
        tb_pg_array_add_text(
            &arrays[ANSWER_LINES],
            tb_str_skip((tb_str_t){batch.answers.data, append->answers_end}, answers_start));
        answers_start = append->answers_end;
        tb_pg_array_add_int(&arrays[FIRSTS], first);
        first += (int64_t)append->line_count;
    }
    tb_pg_array_add_int(&arrays[FIRSTS], first);
    tb_pg_array_add_int(&arrays[LINE_ENDS], 0);
    for (tb_str_t rest = tb_buf_str(&batch.lines), line; tb_str_next_line(&rest, &line);)
        tb_pg_array_add_int(&arrays[LINE_ENDS], (int64_t)(batch.lines.len - rest.len));
}

static PGresult *append_logs(tb_err_t *err) {
    static const tb_pg_statement_t statement = {
        .sql = "SELECT *, (SELECT store_limits($14::jsonb)) "
               "FROM append_logs($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13)"};
    tb_pg_array_t arrays[ARRAY_COUNT] = {
        [NAMES].type = TB_PG_TEXT,      [CONVERSATIONS].type = TB_PG_TEXT,
        [LOG_IDS].type = TB_PG_INT,     [AFTERS].type = TB_PG_INT,
        [PREVS].type = TB_PG_TEXT,      [HOLDS].type = TB_PG_INT,
        [GIVES_BACK].type = TB_PG_BOOL, [SEQS].type = TB_PG_INT,
        [HASHES].type = TB_PG_TEXT,     [ANSWER_LINES].type = TB_PG_TEXT,
        [FIRSTS].type = TB_PG_INT,      [LINE_ENDS].type = TB_PG_INT};
    fill_arrays(arrays);
    tb_pg_params_t params = {0};
    for (size_t i = 0; i < ARRAY_COUNT; i++)
        tb_pg_add_array(&params, &arrays[i]);
    tb_pg_add_bytes(&params, tb_buf_str(&batch.lines));
    PGresult *result = tb_pg_limits_run_with(&statement, &params, err);
    for (size_t i = 0; i < ARRAY_COUNT; i++)
        tb_pg_array_free(&arrays[i]);
    return result;
}

static tb_log_status_t status_of(tb_str_t outcome) {
    static const char *const outcomes[] = {"done", "behind", "replaced", "hold_lost"};
    static const tb_log_status_t statuses[] = {TB_LOG_DONE, TB_LOG_BEHIND, TB_LOG_REPLACED,
                                               TB_LOG_HOLD_LOST, TB_LOG_CHANGED};
    return statuses[tb_str_index(outcome, outcomes, TB_COUNT(outcomes), TB_COUNT(outcomes))];
}

static void take_outcome(const PGresult *result, int row) {
    const append_t *append = &batch.appends[tb_pg_int(result, row, 0) - 1];
    const char *name = append->request.name;
    const tb_log_reply_t header = {.status = status_of(tb_pg_str(result, row, 1)),
                                   .chain = append->chain,
                                   .log_id = (uint64_t)tb_pg_int(result, row, 2)};
    tb_err_t cause = {""};
    if (header.status == TB_LOG_CHANGED)
        tb_err_set(&cause, "%s was changed by another program; make sure that has stopped",
                   tb_pg_log_place(name).text);
    if (header.status == TB_LOG_DONE) {
        const uint64_t number = append->request.lines + append->line_count;
        tb_pg_checkpointer_note_append(name, header.log_id, number,
                                       (uint64_t)tb_pg_int(result, row, 3), &append->chain.hash);
        tb_log(TB_INFO, "%s: line %" PRIu64 " has hash %s", tb_pg_log_place(name).text, number,
               append->chain.hash.hex);
    }
    reply(append, header, &cause);
}

void tb_pg_appends_store(void) {
    if (batch.count == 0)
        return;
    tb_err_t err;
    const bool is_prepared = tb_pg_checkpointer_prepare(&err);
    PGresult *result = is_prepared ? append_logs(&err) : NULL;
    for (int row = 0; result && row < PQntuples(result); row++)
        take_outcome(result, row);
    for (size_t i = 0; !result && i < batch.count; i++)
        reply(&batch.appends[i],
              (tb_log_reply_t){.status = tb_pg_failure_status(),
                               .has_leftovers =
                                   is_prepared && tb_pg_outcome_is_unknown(tb_pg_session())},
              &err);
    PQclear(result);
    tb_pg_appends_drop();
}

void tb_pg_appends_drop(void) {
    batch.count = 0;
    tb_buf_free(&batch.lines);
    tb_buf_free(&batch.answers);
}
