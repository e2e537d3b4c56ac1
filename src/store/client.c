#include "store/client.h"

#include "core/list.h"
#include "core/loop.h"
#include "core/map.h"
#include "core/shares.h"
#include "process/worker.h"
#include "store/erase_client.h"
#include "store/health_client.h"
#include "store/inbox_client.h"
#include "store/lookup.h"
#include "store/pause_client.h"
#include "store/place_client.h"
#include "store/point_message.h"
#include "store/protocol.h"
#include "store/replica_message_client.h"
#include "store/replicas_client.h"
#include "store/spending_client.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#define LARGE_REQUEST TB_MIB
/* The worker syncs all that it has been sent together, so one client's many requests would delay
 * another's single one. For so long after two clients have both been active, each may therefore
 * have only a few requests at the worker. */
#define SHARING_TIME (60 * TB_SECOND)
#define SENT_EACH_MAX 8
#define READS_MAX 8  /* At the worker. Nothing tells beforehand how large a reply will be. */
#define ROOM_POLL 20 /* No event tells that memory has been freed. */

#define POINT_LOG_MIN TB_MIB /* A smaller log gets no saved point. */
/* The next point is due once the log has grown by this much, and by so much for each line that the
 * last point names. So points cost less than the appends between them. */
#define POINT_GROWTH (256 * TB_KIB)
#define POINT_GROWTH_EACH_LINE 64

/* A request that has no reply yet. It is kept, to be sent again if the worker restarts. */
typedef struct {
    tb_link_t in_log, in_all;
    tb_ipc_type_t type;
    uint64_t id;
    tb_buf_t body;
    size_t line_count; /* Of an APPEND. */
    tb_ms_t due;
    const tb_store_log_t *reader; /* Of a READ that waits in `held_reads`. */
    bool was_resent;              /* The worker that died may have stored it. */
    tb_holding_t holding; /* While the worker is shared, in one of the two counts by client. */
} request_t;

struct tb_store_log {
    char name[TB_LOG_NAME_SIZE];
    void *ctx;
    uint64_t id; /* In a shared store. */
    uint64_t lines;
    tb_chain_t chain;
    tb_append_id_t last_append;
    tb_list_t requests; /* The oldest first. */
    tb_timer_t *overdue;

    tb_log_part_t part; /* That the next READ asks for. */
    struct {
        tb_pool_t *pool;
        tb_saved_point_t point;
        tb_records_t named;
    } loading;
    size_t bytes;     /* About how much has been loaded and appended. */
    size_t point_due; /* At that many `bytes`. */
    bool has_point;
    struct {
        tb_buf_t message;
        uint64_t after_id; /* It waits until this request has succeeded. */
    } unsaved_point;
    size_t awaited_room; /* Unless this is 0, the load waits, and `overdue` asks for room. */
};

static struct {
    char dir[TB_PATH_SIZE];
    const tb_store_handlers_t *handlers;
    tb_ipc_t *worker;
    tb_map_t open;
    /* The link copies what its socket does not take, and cannot drop that copy if the request times
     * out. So while the link is backed up, requests wait here. */
    tb_list_t unsent, sent;
    tb_list_t held_reads; /* Those beyond READS_MAX. */
    size_t reads;
    bool is_newest_next;
    tb_timer_t *send_soon; /* NULL until it is needed. */
    uint64_t last_id;
    uint32_t server_number;

    tb_shares_t unsent_by_client, sent_by_client;
    char last_client[TB_CLIENT_NAME_SIZE];
    tb_ms_t shared_until;
} state;

void tb_store_init(const char *dir, const tb_store_handlers_t *handlers) {
    tb_str_copy(state.dir, sizeof state.dir, tb_str(dir));
    state.handlers = handlers;
    state.server_number = (uint32_t)tb_random_number();
    tb_list_init(&state.unsent);
    tb_list_init(&state.sent);
    tb_list_init(&state.held_reads);
    tb_lookup_init(&state.worker);
}

static tb_log_request_t header_of(const tb_store_log_t *log) {
    tb_log_request_t header = {.part = log->part,
                               .lines = log->part == TB_PART_NAMED_LINES ? log->loading.named.count
                                                                         : log->lines,
                               .chain = log->chain,
                               .append = log->last_append,
                               .log_id = log->id};
    memcpy(header.name, log->name, sizeof log->name);
    return header;
}

static request_t *new_request(const tb_store_log_t *log, tb_ipc_type_t type) {
    request_t *request = tb_alloc(sizeof *request);
    request->type = type;
    request->id = ++state.last_id;
    request->due = tb_clock_now() + TB_STORE_REPLY_LIMIT;
    tb_log_request_t header = header_of(log);
    const tb_hold_t hold = state.handlers->hold ? state.handlers->hold(log->ctx) : (tb_hold_t){0};
    header.hold = hold.number;
    header.gives_back = hold.ends;
    tb_buf_add(&request->body, TB_BYTES_OF(header));
    return request;
}

static request_t *oldest_request(const tb_store_log_t *log) {
    tb_link_t *first = tb_list_first(&log->requests);
    return first ? TB_OWNER(first, request_t, in_log) : NULL;
}

/* A request that is not counted must never follow one that is, or it could be overtaken. */
static void count_by_client(const tb_store_log_t *log, request_t *request) {
    const tb_str_t client = tb_conversation_id_client(tb_str(log->name));
    if (!tb_str_is(client, state.last_client)) {
        if (state.last_client[0])
            state.shared_until = tb_clock_now() + SHARING_TIME;
        tb_str_copy(state.last_client, sizeof state.last_client, client);
    }
    if (state.unsent_by_client.total > 0 ||
        (state.shared_until && tb_clock_now() < state.shared_until))
        tb_holding_set(&request->holding, &state.unsent_by_client, client, 1);
}

/* NULL if none may be sent now. */
static request_t *next_request(void) {
    tb_link_t *oldest = tb_list_first(&state.unsent);
    if (!oldest || tb_ipc_is_backed_up(state.worker))
        return NULL;
    if (!TB_OWNER(oldest, request_t, in_all)->holding.holder)
        return TB_OWNER(oldest, request_t, in_all);
    tb_holding_t *next = tb_shares_next_in_line(&state.unsent_by_client, &state.sent_by_client);
    if (tb_shares_held_by(&state.sent_by_client, tb_holding_holder(next)) >= SENT_EACH_MAX)
        return NULL;
    return TB_OWNER(next, request_t, holding);
}

static void send_requests(void *unused) {
    (void)unused;
    for (request_t *request; (request = next_request());) {
        tb_holding_serve(&request->holding, &state.sent_by_client);
        tb_list_remove(&request->in_all);
        tb_list_append(&state.sent, &request->in_all);
        tb_ipc_send(state.worker, &(tb_ipc_msg_t){request->type, .id = request->id,
                                                  .body = tb_buf_str(&request->body)});
    }
}

static void send_requests_soon(void) {
    if (!state.send_soon)
        state.send_soon = tb_timer_new(send_requests, NULL);
    tb_timer_set(state.send_soon, 0);
}

static void await_reply(tb_store_log_t *log, request_t *request) {
    if (!oldest_request(log))
        tb_timer_set(log->overdue, TB_STORE_REPLY_LIMIT);
    tb_list_append(&log->requests, &request->in_log);
    if (request->type == TB_IPC_READ && state.reads == READS_MAX) {
        request->reader = log;
        tb_list_append(&state.held_reads, &request->in_all);
        return;
    }
    state.reads += request->type == TB_IPC_READ;
    tb_list_append(&state.unsent, &request->in_all);
    count_by_client(log, request);
    /* A large one waits until the caller has freed its records, so that there is one copy less. */
    if (request->body.len < LARGE_REQUEST)
        send_requests(NULL);
    else
        send_requests_soon();
}

/* The oldest and the newest take turns, so a short turn need not wait for a crowd of long loads. */
static void pass_on_place_to_read(void) {
    state.is_newest_next = !state.is_newest_next;
    tb_link_t *link =
        state.is_newest_next ? tb_list_last(&state.held_reads) : tb_list_first(&state.held_reads);
    if (!link) {
        state.reads--;
        return;
    }
    request_t *request = TB_OWNER(link, request_t, in_all);
    tb_list_remove(link);
    tb_list_append(&state.unsent, link);
    count_by_client(request->reader, request);
    request->reader = NULL;
    send_requests_soon();
}

static void end_request(tb_store_log_t *log, request_t *request) {
    if (request->type == TB_IPC_READ && !request->reader)
        pass_on_place_to_read();
    tb_list_remove(&request->in_log);
    tb_list_remove(&request->in_all);
    tb_holding_drop(&request->holding);
    if (state.unsent_by_client.total > 0)
        send_requests_soon();
    tb_buf_free(&request->body);
    free(request);
    const request_t *next = oldest_request(log);
    if (next)
        tb_timer_set(log->overdue, next->due - tb_clock_now());
    else
        tb_timer_clear(log->overdue);
}

static void end_all_requests(tb_store_log_t *log) {
    TB_LIST_EACH (link, &log->requests)
        end_request(log, TB_OWNER(link, request_t, in_log));
}

static void read_more(tb_store_log_t *log) {
    await_reply(log, new_request(log, TB_IPC_READ));
}

static void fail(tb_store_log_t *log, tb_log_status_t status, const tb_err_t *err) {
    end_all_requests(log);
    tb_log(status == TB_LOG_CHANGED ? TB_WARN : TB_ERROR, "%s", err->text);
    state.handlers->done(log->ctx, status, err->text);
}

static bool has_room(tb_store_log_t *log, size_t bytes) {
    size_t named = 0; /* The owner sees these only once all have come. */
    for (size_t i = 0; i < log->loading.named.count; i++)
        named += tb_pool_size(log->loading.named.items[i]->pool);
    const bool fits =
        !state.handlers->has_room || state.handlers->has_room(log->ctx, named + bytes);
    log->awaited_room = fits ? 0 : bytes;
    if (!fits)
        tb_timer_set(log->overdue, ROOM_POLL);
    return fits;
}

static void on_overdue(void *ctx) {
    tb_store_log_t *log = ctx;
    if (log->awaited_room > 0) {
        if (has_room(log, log->awaited_room))
            read_more(log);
        return;
    }
    tb_err_t err;
    tb_err_set(&err, "the log worker did not answer within %g s; check the volume of %s",
               TB_SECONDS(TB_STORE_REPLY_LIMIT), state.dir);
    fail(ctx, TB_LOG_UNANSWERED, &err);
}

static void send_close(const tb_store_log_t *log) {
    const tb_log_request_t header = header_of(log);
    tb_ipc_send(state.worker, &(tb_ipc_msg_t){TB_IPC_CLOSE, .body = TB_BYTES_OF(header)});
}

/* ---- Saved points ---- */

static void note_point(tb_store_log_t *log, const tb_saved_point_t *point) {
    log->has_point = true;
    log->point_due = log->bytes + POINT_GROWTH + point->named.count * POINT_GROWTH_EACH_LINE;
}

static void end_loading_point(tb_store_log_t *log) {
    tb_pool_free(log->loading.pool);
    log->loading.pool = NULL;
    tb_records_free(&log->loading.named);
    log->part = TB_PART_LINES;
}

static bool load_named_lines(tb_store_log_t *log, tb_str_t lines) {
    for (tb_str_t line; tb_str_next_line(&lines, &line);) {
        const tb_record_t *record = tb_record_decode(line, &(tb_err_t){0});
        if (!record)
            return false;
        tb_records_add(&log->loading.named, record);
    }
    return true;
}

/* A point that fails in any way is no error, since the whole log has the same to say. */
static void take_point_part(tb_store_log_t *log, const tb_log_reply_t *reply, tb_str_t rest) {
    const tb_saved_point_t *point = &log->loading.point;
    bool ok = reply->part == TB_PART_NAMED_LINES && load_named_lines(log, rest);
    if (reply->part == TB_PART_POINT) {
        log->loading.pool = tb_pool_new();
        ok = tb_point_message_get(rest, log->loading.pool, &log->loading.point);
    }
    if (ok && log->loading.named.count < point->named.count) {
        log->part = TB_PART_NAMED_LINES;
        return;
    }
    if (ok && state.handlers->point(log->ctx, point, &log->loading.named)) {
        log->lines = reply->file_lines;
        log->chain = reply->chain;
        note_point(log, point);
    } else {
        tb_log(TB_INFO, "log \"%s\": its saved point cannot be used, so it is read whole",
               log->name);
        send_close(log);
    }
    end_loading_point(log);
}

static void send_point_if_acknowledged(tb_store_log_t *log) {
    const request_t *oldest = oldest_request(log);
    tb_buf_t *message = &log->unsaved_point.message;
    if (message->len == 0 || (oldest && oldest->id <= log->unsaved_point.after_id))
        return;
    tb_ipc_send(state.worker, &(tb_ipc_msg_t){TB_IPC_SAVE_POINT, .body = tb_buf_str(message)});
    tb_buf_free(message);
}

bool tb_store_wants_point(const tb_store_log_t *log) {
    return log->bytes >= log->point_due && log->unsaved_point.message.len == 0;
}

void tb_store_save_point(tb_store_log_t *log, const tb_saved_point_t *point) {
    note_point(log, point);
    tb_buf_t *message = &log->unsaved_point.message;
    const tb_log_request_t header = header_of(log);
    tb_buf_add(message, TB_BYTES_OF(header));
    tb_point_message_put(message, point);
    if (message->len > sizeof header + TB_POINT_MESSAGE_MAX)
        tb_buf_free(message);
    log->unsaved_point.after_id = state.last_id;
    send_point_if_acknowledged(log);
}

/* The last point still names what a reset has made needless. */
static void note_record(tb_store_log_t *log, const tb_record_t *record) {
    if (record->type == TB_RECORD_RESET && log->has_point)
        log->point_due = 0;
}

/* ---- Replies ---- */

static bool load_lines(tb_store_log_t *log, tb_str_t lines, tb_err_t *err) {
    log->bytes += lines.len;
    for (tb_str_t line; tb_str_next_line(&lines, &line);) {
        log->lines++;
        if (tb_str_trim(line).len == 0)
            continue;
        const tb_record_t *record = tb_record_decode(line, err);
        if (!record) {
            char path[PATH_MAX];
            tb_log_path(path, state.dir, log->name);
            return tb_fail(err, "%s:%" PRIu64 ": %s%s", path, log->lines, err->text,
                           tb_record_is_later(line) ? "" : "; " TB_REPAIR_REMEDY);
        }
        note_record(log, record);
        state.handlers->record(log->ctx, record);
        tb_record_free(record);
    }
    return true;
}

/* An append that the database may have stored must be sent again as it was. */
static void take_status_of_sharing(tb_store_log_t *log, tb_log_status_t status) {
    request_t *request = oldest_request(log);
    if (status == TB_LOG_AWAY && request->type == TB_IPC_APPEND) {
        request->id = ++state.last_id;
        request->was_resent = true;
        tb_list_remove(&request->in_all);
        tb_holding_drop(&request->holding);
        send_requests_soon();
    } else {
        if (request->type == TB_IPC_APPEND && log->last_append.number > 0)
            log->last_append.number--;
        end_request(log, request);
    }
    state.handlers->done(log->ctx, status, "");
}

/* Applies a reply to the log's oldest request. `rest` is what follows the reply's header. */
static void take_reply(tb_store_log_t *log, const tb_log_reply_t *reply, tb_str_t rest) {
    if (tb_log_status_is_of_sharing(reply->status)) {
        take_status_of_sharing(log, reply->status);
        return;
    }
    request_t *request = oldest_request(log);
    log->lines += request->line_count;
    const bool may_be_stored =
        request->type == TB_IPC_APPEND && (request->was_resent || reply->has_leftovers);
    end_request(log, request);
    if (rest.len > reply->cause_len && reply->part != TB_PART_POINT && !has_room(log, rest.len))
        return;
    log->id = reply->log_id;
    if (reply->part != TB_PART_LINES) {
        take_point_part(log, reply, rest);
        read_more(log);
        return;
    }
    log->part = TB_PART_LINES;
    log->chain = reply->chain;
    tb_err_t err;
    if (!load_lines(log, (tb_str_t){rest.ptr, rest.len - reply->cause_len}, &err)) {
        fail(log, TB_LOG_DAMAGED, &err);
    } else if (reply->status == TB_LOG_MORE) {
        read_more(log);
    } else if (reply->status == TB_LOG_DONE) {
        send_point_if_acknowledged(log);
        state.handlers->done(log->ctx, TB_LOG_DONE, NULL);
    } else {
        tb_str_copy(err.text, sizeof err.text, tb_str_skip(rest, rest.len - reply->cause_len));
        fail(log,
             reply->status == TB_LOG_FAILED && may_be_stored ? TB_LOG_UNANSWERED : reply->status,
             &err);
    }
}

static void on_reply(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    tb_log_reply_t reply;
    memcpy(&reply, msg->body.ptr, sizeof reply);
    /* The log is found anew each time, since `done` may close it. Whatever `done` starts has a
     * higher id. */
    for (;;) {
        tb_store_log_t *log = tb_map_get(&state.open, reply.name);
        const request_t *oldest = log ? oldest_request(log) : NULL;
        if (!oldest || oldest->id > msg->id)
            return;
        take_reply(log, &reply, tb_str_skip(msg->body, sizeof reply));
    }
}

static void on_hold_free(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    tb_log_request_t header;
    memcpy(&header, msg->body.ptr, sizeof header);
    state.handlers->hold_is_free(header.name);
}

static void on_spent(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    tb_spent_t spent;
    memcpy(&spent, msg->body.ptr, sizeof spent);
    state.handlers->spent(&spent);
}

void tb_store_spend(const tb_spent_t *spent) {
    tb_ipc_send(state.worker, &(tb_ipc_msg_t){TB_IPC_SPENT, .body = TB_BYTES_OF(*spent)});
}

void tb_store_link(int fd) {
    static const tb_ipc_route_t routes[TB_IPC_COUNT] = {
        [TB_IPC_LOG_REPLY] = {on_reply, sizeof(tb_log_reply_t), TB_LOG_MESSAGE_MAX},
        [TB_IPC_HOLD_FREE] = {on_hold_free, TB_ROUTE_OF(tb_log_request_t)},
        [TB_IPC_PAUSED_CLIENTS] = {tb_pause_client_on_list,
                                   .max_len = (size_t)TB_CLIENTS_MAX * TB_CLIENT_NAME_SIZE},
        [TB_IPC_DATABASE_STATS] = {tb_health_client_on_stats, TB_ROUTE_OF(tb_database_stats_t)},
        [TB_IPC_PROBE_REPLY] = {tb_health_client_on_reply, .max_len = sizeof(tb_err_t) - 1},
        [TB_IPC_LIVE_REPLICAS] = {tb_replicas_client_on_list, .max_len = TB_LIVE_REPLICAS_MAX},
        [TB_IPC_PAUSE_REPLY] = {tb_pause_client_on_reply, .max_len = sizeof(tb_err_t)},
        [TB_IPC_LOOKUP_REPLY] = {tb_lookup_on_reply, TB_ROUTE_OF(tb_lookup_reply_t)},
        [TB_IPC_LOGS_ERASED] = {tb_erase_client_on_reply, .max_len = sizeof(tb_err_t)},
        [TB_IPC_IDLE_LOGS] = {tb_erase_client_on_idle, sizeof(tb_erasure_target_t),
                              TB_ERASURE_TARGETS_SIZE},
        [TB_IPC_ERASURE_BEGUN] = {tb_erase_client_on_begun, TB_ROUTE_OF(tb_erasure_target_t)},
        [TB_IPC_ERASURE_ENDED] = {tb_erase_client_on_ended},
        [TB_IPC_SPENT] = {on_spent, TB_ROUTE_OF(tb_spent_t)},
        [TB_IPC_SPENDING_TOTAL] = {tb_spending_client_on_reply, TB_ROUTE_OF(tb_day_total_t)},
        [TB_IPC_SPENDING_IMPORTED] = {tb_spending_client_on_reply, TB_ROUTE_OF(tb_day_total_t)},
        [TB_IPC_PAUSE_IMPORTED] = {tb_pause_client_on_imported, 1, TB_CLIENT_NAME_SIZE - 1},
        [TB_IPC_SHARED_PAUSES] = {tb_pause_client_on_shared,
                                  .max_len = (size_t)TB_CLIENTS_MAX * TB_CLIENT_NAME_SIZE},
        [TB_IPC_PLACE_DECISION] = {tb_place_client_on_decision, TB_ROUTE_OF(tb_place_decision_t)},
        [TB_IPC_SPENDING_SHARED] = {tb_spending_client_on_reply, sizeof(tb_shared_scope_t),
                                    TB_SHARED_TOTALS_SIZE},
        [TB_IPC_SPENDING_REFUSED] = {tb_spending_client_on_reply},
        [TB_IPC_SPENDING_DONE] = {tb_spending_client_on_reply},
        [TB_IPC_SPENDING_FAILED] = {tb_spending_client_on_reply, .max_len = sizeof(tb_err_t)},
        [TB_IPC_DONE] = {tb_inbox_client_on_reply, .max_len = TB_INBOX_PART_SIZE},
        [TB_IPC_REPLICA_MESSAGE] = {tb_replica_message_client_on_message,
                                    sizeof(tb_replica_message_header_t),
                                    sizeof(tb_replica_message_header_t) + TB_REPLICA_MESSAGE_MAX},
        [TB_IPC_REPLICA_ADDRESS] = {tb_replica_message_client_on_message,
                                    TB_ROUTE_OF(tb_replica_message_header_t)},
        [TB_IPC_REPLICA_ADDRESS_GONE] = {tb_replica_message_client_on_message,
                                         TB_ROUTE_OF(tb_replica_message_header_t)},
        [TB_IPC_INBOX_LOCK] = {tb_inbox_client_on_lock, TB_ROUTE_OF(tb_inbox_lock_t)},
        [TB_IPC_INBOX_VALUE] = {tb_inbox_client_on_value, 1, TB_INBOX_CHANGES_MAX},
        [TB_IPC_REFUSED] = {tb_inbox_client_on_reply, .max_len = sizeof(tb_err_t)},
    };
    tb_worker_link(&state.worker, fd, routes);
    tb_ipc_on_caught_up(state.worker, send_requests);
    tb_erase_client_link(&state.worker);
    tb_inbox_client_link(&state.worker);
    tb_replica_message_client_link(&state.worker);
    tb_spending_client_link(&state.worker);
    tb_place_client_link(&state.worker);
    for (tb_link_t *link; (link = tb_list_last(&state.sent));) {
        tb_list_remove(link);
        tb_list_prepend(&state.unsent, link);
        request_t *request = TB_OWNER(link, request_t, in_all);
        request->was_resent = true;
        tb_holding_drop(&request->holding);
    }
    send_requests(NULL);
    tb_lookup_resend();
    tb_pause_client_link(&state.worker);
    tb_health_client_link(&state.worker);
}

static tb_store_log_t *open_log(const char *name, tb_log_part_t first_part, void *ctx) {
    tb_store_log_t *log = tb_alloc(sizeof *log);
    tb_str_copy(log->name, sizeof log->name, tb_str(name));
    log->ctx = ctx;
    log->part = first_part;
    log->point_due = POINT_LOG_MIN;
    log->overdue = tb_timer_new(on_overdue, log);
    tb_list_init(&log->requests);
    tb_map_add(&state.open, log);
    read_more(log);
    return log;
}

tb_store_log_t *tb_store_open(const char *name, void *ctx) {
    return open_log(name, TB_PART_LINES, ctx);
}

tb_store_log_t *tb_store_open_at_point(const char *name, void *ctx) {
    return open_log(name, TB_PART_POINT, ctx);
}

void tb_store_append(tb_store_log_t *log, const tb_records_t *records) {
    if (records->count == 0 || !records->items[0]->relayed)
        log->last_append = (tb_append_id_t){0};
    else if (log->last_append.number++ == 0)
        log->last_append.writer =
            (uint64_t)state.server_number << 32 | (uint32_t)tb_random_number();
    const tb_timestamp_t now = tb_clock_timestamp(tb_clock_utc());
    request_t *request = new_request(log, TB_IPC_APPEND);
    for (size_t i = 0; i < records->count; i++) {
        tb_record_encode(&request->body, records->items[i], now.text);
        note_record(log, records->items[i]);
    }
    request->line_count = records->count;
    log->bytes += request->body.len;
    await_reply(log, request);
}

void tb_store_close(tb_store_log_t *log) {
    end_all_requests(log);
    send_close(log);
    end_loading_point(log);
    tb_buf_free(&log->unsaved_point.message);
    tb_map_remove(&state.open, log);
    tb_timer_free(log->overdue);
    free(log);
}

void tb_store_catch_up(tb_store_log_t *log) {
    read_more(log);
}

void tb_store_append_again(tb_store_log_t *log) {
    request_t *request = oldest_request(log);
    tb_list_append(&state.unsent, &request->in_all);
    count_by_client(log, request);
    send_requests(NULL);
}

static tb_log_request_t header_of_hold(const char *conversation_name, uint64_t hold) {
    tb_log_request_t header = {.hold = hold};
    tb_str_copy(header.name, sizeof header.name, tb_str(conversation_name));
    return header;
}

void tb_store_give_back(const char *conversation_name, uint64_t hold) {
    const tb_log_request_t header = header_of_hold(conversation_name, hold);
    tb_ipc_send(state.worker, &(tb_ipc_msg_t){TB_IPC_GIVE_BACK, .body = TB_BYTES_OF(header)});
}

void tb_store_say_serving(const tb_named_hold_t *holds, size_t count) {
    tb_buf_t body = {0};
    for (size_t i = 0; i < count; i++) {
        const tb_log_request_t header = header_of_hold(holds[i].conversation_name, holds[i].number);
        tb_buf_add(&body, TB_BYTES_OF(header));
    }
    tb_ipc_send(state.worker, &(tb_ipc_msg_t){TB_IPC_SERVING, .id = state.server_number,
                                              .body = tb_buf_str(&body)});
    tb_buf_free(&body);
}

uint64_t tb_store_log_id(const tb_store_log_t *log) {
    return log->id;
}
