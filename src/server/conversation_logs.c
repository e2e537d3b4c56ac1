#include "server/conversation_logs.h"

#include "store/client.h"
#include "store/replica_message_client.h"

#include <stdlib.h>

static tb_engine_t *const *engine;

/* ---- From the engine to the store ---- */

static void *open_log(const char *name, tb_conversation_t *conversation) {
    return tb_store_open(name, conversation);
}

static void *open_log_at_point(const char *name, tb_conversation_t *conversation) {
    return tb_store_open_at_point(name, conversation);
}

static bool wants_point(void *log) {
    return tb_store_wants_point(log);
}

static void save_point(void *log, const tb_saved_point_t *point) {
    tb_store_save_point(log, point);
}

static void append(void *log, const tb_records_t *records) {
    tb_store_append(log, records);
}

static void close_log(void *log) {
    tb_store_close(log);
}

static void catch_up(void *log) {
    tb_store_catch_up(log);
}

static void append_again(void *log) {
    tb_store_append_again(log);
}

static uint64_t log_id(void *log) {
    return tb_store_log_id(log);
}

/* ---- From the store to the engine ---- */

static tb_hold_t hold_of(void *conversation) {
    return tb_conversation_hold(conversation);
}

static void on_hold_free(const char *log_name) {
    tb_conversation_cache_hold_is_free(tb_engine_conversations(*engine), log_name);
}

static void on_record(void *conversation, const tb_record_t *record) {
    tb_conversation_record_loaded(conversation, record);
}

static bool has_room_to_load(void *conversation, size_t bytes) {
    return tb_conversation_may_load(conversation, bytes);
}

static void on_log_done(void *conversation, tb_log_status_t status, const char *cause) {
    tb_conversation_log_done(conversation, status, cause);
}

static bool on_point(void *conversation, const tb_saved_point_t *point, const tb_records_t *named) {
    return tb_conversation_point_loaded(conversation, point, named);
}

static void on_spent(const tb_spent_t *spent) {
    tb_budgets_restore(tb_engine_budgets(*engine), spent);
}

/* A new address means that the worker has a new session. */
static void on_address_opened(tb_replica_address_t own) {
    (void)own;
    size_t count;
    tb_named_hold_t *holds = tb_conversation_cache_holds(tb_engine_conversations(*engine), &count);
    tb_store_say_serving(holds, count);
    free(holds);
}

tb_log_ops_t tb_conversation_logs_init(const tb_conf_t *conf, tb_engine_t *const *engine_place) {
    static const tb_store_handlers_t handlers = {.record = on_record,
                                                 .point = on_point,
                                                 .has_room = has_room_to_load,
                                                 .done = on_log_done,
                                                 .spent = on_spent,
                                                 .hold = hold_of,
                                                 .hold_is_free = on_hold_free};
    static const tb_replica_message_handlers_t message_handlers = {.opened = on_address_opened};
    engine = engine_place;
    tb_store_init(tb_conf_has_database(conf) ? TB_DATABASE_PLACE : conf->history.dir, &handlers);
    tb_log_ops_t ops = {.open = open_log,
                        .append = append,
                        .close = close_log,
                        .open_at_point = open_log_at_point,
                        .wants_point = wants_point,
                        .save_point = save_point};
    if (tb_conf_has_database(conf)) {
        ops.catch_up = catch_up;
        ops.append_again = append_again;
        ops.give_back = tb_store_give_back;
        ops.log_id = log_id;
        tb_replica_message_listen("serving", &message_handlers);
    }
    return ops;
}
