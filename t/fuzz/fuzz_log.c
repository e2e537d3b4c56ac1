/* 0: records, applied to a conversation and rendered. 1: a log's file. 2: the inbox's file.
 * 3: the budgets' file. 4: lines of relayed turns, and bodies of requests to add to them.
 * 5: the spending file. */
#include "../unit/support/log_sync.h"
#include "conversation/history.h"
#include "conversation/relayed_history.h"
#include "core/file.h"
#include "history/rebuild.h"
#include "protocol/protocol.h"
#include "store/budget_file.h"
#include "store/check.h"
#include "store/inbox_db.h"
#include "store/logfile.h"
#include "store/spending_table.h"
#include "support.h"
#include "transcript/text.h"
#include "json/skim.h"

#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

static void require_round_trip(const tb_record_t *record) {
    tb_buf_t once = {0}, twice = {0};
    tb_record_encode(&once, record, "2026-01-01T00:00:00Z");
    const tb_record_t *again = tb_record_decode(tb_buf_str(&once), &(tb_err_t){0});
    REQUIRE(again && again->type == record->type);
    tb_record_encode(&twice, again, "2026-01-01T00:00:00Z");
    REQUIRE(tb_str_eq(tb_buf_str(&once), tb_buf_str(&twice)));
    tb_record_free(again);
    tb_buf_free(&once);
    tb_buf_free(&twice);
}

/* What turn.h promises of an assignment. */
static void require_sendable(const tb_assignment_t *assignment, bool is_sent) {
    const tb_message_t *messages = assignment->messages;
    const size_t count = assignment->message_count;
    REQUIRE(count == 0 || messages[0].role == TB_USER);
    REQUIRE(!is_sent || (count > 0 && messages[count - 1].role != TB_ASSISTANT));
    size_t owed = 0;
    const tb_tool_call_t *next = NULL;
    for (const tb_message_t *msg = messages; count > 0 && msg < messages + count; msg++) {
        REQUIRE((msg->role == TB_TOOL) == (owed > 0));
        if (owed > 0) {
            REQUIRE(tb_str_eq(msg->call_id, next++->id));
            owed--;
        } else if (msg->role == TB_ASSISTANT) {
            next = msg->calls;
            owed = msg->call_count;
        }
        for (size_t i = 0; i < msg->block_count; i++)
            REQUIRE(msg->blocks[i].type != TB_TEXT ||
                    (tb_utf8_valid(msg->blocks[i].data) && !tb_utf8_blank(msg->blocks[i].data)));
    }
    REQUIRE(owed == 0);
}

/* Applies `record`. True if that makes a turn whole that will be sent to a model. */
static bool apply_opens_turn(tb_history_t *history, const tb_record_t *record) {
    const tb_record_t *before = tb_record_hold(tb_history_latest_start(history));
    tb_history_apply(history, record);
    const tb_record_t *start = tb_history_latest_start(history);
    const bool is_new = start != before;
    tb_record_free(before);
    const bool is_opening =
        record->type == TB_RECORD_TURN || (record->type == TB_RECORD_MESSAGE && record->turn != 0 &&
                                           record->message.stop == TB_STOP_NONE);
    return is_new && is_opening && !start->start.finish && !tb_history_is_empty(history);
}

static void require_rendering(tb_pool_t *pool, const tb_history_t *history, bool is_sent) {
    tb_assignment_t assignment = {0};
    tb_history_render(history, pool, &assignment);
    require_sendable(&assignment, is_sent);
}

static void read_records(tb_pool_t *pool, tb_str_t input) {
    tb_history_t *history = tb_history_new();
    bool is_sent = false;
    for (tb_str_t line; tb_str_next_line(&input, &line);) {
        const tb_record_t *record = tb_record_decode(line, &(tb_err_t){0});
        if (!record)
            continue;
        if (record->type != TB_RECORD_OTHER)
            require_round_trip(record);
        is_sent =
            apply_opens_turn(history, record) || (is_sent && record->type == TB_RECORD_WINDOW);
        if (is_sent)
            require_rendering(pool, history, true);
        tb_record_free(record);
    }
    require_rendering(pool, history, is_sent);
    tb_history_free(history);
}

typedef struct {
    tb_relayed_history_t *history;
    tb_piece_table_t *table;
    tb_transcript_t *transcript;
} relayed_log_t;

static void require_no_controls(tb_str_t text) {
    for (uint32_t code; text.len > 0;) {
        const size_t len = tb_utf8_next(text, &code);
        REQUIRE(len > 0 && (code == '\n' || code == '\t' || !tb_utf8_is_control(code)));
        text = tb_str_skip(text, len);
    }
}

/* `body` is what a request must be rebuilt as, or NULL if that is not known. */
static void take_relayed(tb_pool_t *pool, const relayed_log_t *log, const tb_record_t *record,
                         const tb_json_t *body) {
    tb_relayed_history_apply(log->history, record);
    tb_piece_table_apply(log->table, record);
    tb_buf_t out = {0};
    tb_transcript_add_text(log->transcript, record, true, &out);
    require_no_controls(tb_buf_str(&out));
    out.len = 0;
    tb_err_t err;
    const bool is_rebuilt =
        record->type == TB_RECORD_REQUEST && tb_request_rebuild(log->table, record, &out, &err);
    REQUIRE(!is_rebuilt || is_json(tb_buf_str(&out)));
    REQUIRE(!body ||
            (is_rebuilt && tb_json_equal(pool, body, tb_json_read(pool, tb_buf_str(&out), &err))));
    tb_buf_free(&out);
    tb_str_t *items;
    tb_relayed_recall(log->history, pool, record->relayed->response_id, true, &items, &(size_t){0});
}

/* The line's first byte picks the endpoint. */
static void add_request(tb_pool_t *pool, const relayed_log_t *log, tb_str_t line) {
    const tb_endpoint_t endpoint = (unsigned char)line.ptr[0] % TB_ENDPOINT_UNKNOWN;
    tb_api_request_t request;
    if (!tb_api_request_read(pool, endpoint, tb_str_skip(line, 1), &request, &(tb_api_error_t){0}))
        return;
    const tb_relayed_opening_t opening = {
        .endpoint = endpoint,
        .split = tb_request_split(pool, endpoint, request.root, NULL, (tb_headers_t){0})};
    const tb_record_t *planned = tb_relayed_plan_request(log->history, &opening);
    tb_buf_t written = {0};
    tb_record_encode(&written, planned, "T");
    const tb_record_t *record = tb_record_decode(tb_buf_str(&written), &(tb_err_t){0});
    /* Only an edited line can bring the numbers near their limit. */
    REQUIRE(record || planned->turn > UINT32_MAX || planned->relayed->first_piece > UINT32_MAX);
    if (record && planned->turn <= UINT32_MAX)
        take_relayed(pool, log, record, request.root);
    tb_record_free(record);
    tb_record_free(planned);
    tb_buf_free(&written);
}

/* Skimming must find the members that reading does. */
static void require_same_skim(tb_pool_t *pool, tb_str_t line) {
    const tb_json_t *member = tb_json_first_member(tb_json_read(pool, line, &(tb_err_t){0}));
    const bool has_members = member != NULL;
    tb_json_skim_t skim = tb_json_skim(line);
    for (tb_str_t key, value; tb_json_skim_next(&skim, &key, &value);)
        if (has_members) {
            REQUIRE(member && tb_str_eq(value, member->span) &&
                    skim.item_count == tb_json_item_count(member));
            member = member->next;
        }
    REQUIRE(!has_members || (!member && skim.is_whole));
}

static void read_relayed(tb_pool_t *pool, tb_str_t input) {
    const relayed_log_t log = {tb_relayed_history_new(), tb_piece_table_new(true),
                               tb_transcript_new(NULL)};
    for (tb_str_t line; tb_str_next_line(&input, &line);) {
        const tb_record_t *record = tb_record_decode(line, &(tb_err_t){0});
        require_same_skim(pool, line);
        if (record && record->relayed && record->type != TB_RECORD_OTHER)
            require_round_trip(record);
        if (record && record->relayed)
            take_relayed(pool, &log, record, NULL);
        else if (line.len > 0)
            add_request(pool, &log, line);
        tb_record_free(record);
    }
    tb_relayed_history_free(log.history);
    tb_piece_table_free(log.table);
    tb_transcript_free(log.transcript);
}

static tb_log_status_t read_whole(tb_logfile_t *log, tb_buf_t *lines) {
    tb_log_status_t status;
    while ((status = tb_logfile_read(log, 0, lines, &(tb_err_t){0})) == TB_LOG_MORE)
        continue;
    return status;
}

static void read_log(const char *path) {
    const int fd = open(path, O_RDONLY);
    tb_log_check_t check = {0};
    tb_err_t err;
    if (tb_log_check_run(&check, fd, path, &err))
        for (size_t i = 0; i < check.count; i++)
            tb_log_check_problem(&check, i);
    tb_log_check_free(&check);
    close(fd);

    /* A log that loads takes another line, and then loads with it. */
    tb_buf_t before = {0}, after = {0};
    tb_logfile_t *log = tb_logfile_new(path);
    if (read_whole(log, &before) == TB_LOG_DONE) {
        REQUIRE(tb_logfile_write(log, tb_logfile_chain(log), TB_STR("{\"event\":\"reset\"}\n"),
                                 &err) == TB_LOG_DONE);
        REQUIRE(sync_logfile(log, &err));
        const tb_chain_t chain = tb_logfile_chain(log);
        tb_logfile_free(log);
        log = tb_logfile_new(path);
        REQUIRE(read_whole(log, &after) == TB_LOG_DONE && after.len > before.len);
        REQUIRE(tb_str_eq(tb_buf_str(&before), (tb_str_t){after.data, before.len}));
        REQUIRE(tb_str_is(tb_str(chain.hash.hex), tb_logfile_chain(log).hash.hex));
    }
    tb_logfile_free(log);
    tb_buf_free(&before);
    tb_buf_free(&after);
}

/* One that loads takes a change, and then a new start finds what this one holds. */
static void read_inbox_db(const char *dir) {
    tb_inbox_db_t *db = tb_inbox_db_new(dir), *again = tb_inbox_db_new(dir);
    tb_buf_t held = {0}, found = {0};
    tb_err_t err;
    if (tb_inbox_db_read(db, &held, &err)) {
        held.len = 0;
        REQUIRE(tb_inbox_db_write(db, TB_STR("[[\"new\",1]]"), &err));
        REQUIRE(tb_inbox_db_read(db, &held, &err) && tb_inbox_db_read(again, &found, &err));
        REQUIRE(tb_str_eq(tb_buf_str(&held), tb_buf_str(&found)));
    }
    tb_inbox_db_free(db);
    tb_inbox_db_free(again);
    tb_buf_free(&held);
    tb_buf_free(&found);
}

static void read_budget_file(const char *dir) {
    tb_budget_file_t *budgets = tb_budget_file_open(dir);
    tb_budget_file_put(budgets, &(tb_spent_t){"new", .day = 20000, .tokens = 7});
    tb_budget_file_flush(budgets);
    tb_budget_file_close(budgets);
    budgets = tb_budget_file_open(dir);
    size_t count, found = 0;
    const tb_spent_t *totals = tb_budget_file_totals(budgets, &count);
    for (size_t i = 0; i < count; i++)
        found += strcmp(totals[i].model, "new") == 0;
    REQUIRE(found == 1);
    tb_budget_file_close(budgets);
}

static tb_spending_t all_spending(const tb_spending_table_t *table) {
    size_t count;
    tb_spending_row_t *rows = tb_spending_table_rows(table, &count);
    tb_spending_t sum = {0};
    for (size_t i = 0; i < count; i++)
        tb_spending_add(&sum, &rows[i].spending);
    free(rows);
    return sum;
}

/* One that loads has the same total once it is compacted, and compacts to the same lines again. */
static void read_spending(tb_str_t input) {
    tb_spending_table_t *table = tb_spending_table_new(), *again = tb_spending_table_new();
    tb_buf_t once = {0}, twice = {0};
    tb_err_t err;
    if (tb_spending_table_load(table, "spending", input, &err)) {
        const tb_spending_t before = all_spending(table);
        tb_spending_table_merge_old_days(table, 0);
        tb_spending_table_put(&once, table);
        REQUIRE(tb_spending_table_load(again, "spending", tb_buf_str(&once), &err));
        const tb_spending_t after = all_spending(again);
        REQUIRE(memcmp(&before, &after, sizeof before) == 0);
        tb_spending_table_put(&twice, again);
        REQUIRE(tb_str_eq(tb_buf_str(&once), tb_buf_str(&twice)));
    }
    tb_spending_table_free(table);
    tb_spending_table_free(again);
    tb_buf_free(&once);
    tb_buf_free(&twice);
}

void fuzz(tb_pool_t *pool, unsigned mode, tb_str_t input) {
    static const char *const names[] = {NULL, "conversation.ndjson", "inbox.jsonl",
                                        "budgets.jsonl"};
    mode %= TB_COUNT(names) + 2;
    if (mode > TB_COUNT(names)) {
        read_spending(input);
        return;
    }
    if (mode == TB_COUNT(names)) {
        read_relayed(pool, input);
        return;
    }
    if (mode == 0) {
        read_records(pool, input);
        return;
    }
    const char *dir = empty_dir(), *path = tb_pool_printf(pool, "%s/%s", dir, names[mode]).ptr;
    REQUIRE(tb_file_write(path, O_CREAT, input, false));
    if (mode == 1)
        read_log(path);
    else if (mode == 2)
        read_inbox_db(dir);
    else
        read_budget_file(dir);
}
