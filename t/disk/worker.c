/* Plays the server to the real log worker: two conversations, the inbox and a budget. Each line has
 * a mark. What the worker acknowledges or reads back must be on the disk at that moment,
 * and in every later read, once. */
#include "store/worker.h"
#include "core/file.h"
#include "core/loop.h"
#include "history/record.h"
#include "store/budget_file.h"
#include "store/protocol.h"
#include "workload.h"

#include <stdio.h>

#define TALKS 2
#define INBOX HISTORY_DIR "/inbox.jsonl"
#define LEDGER HISTORY_DIR "/budgets.jsonl"

/* A conversation, or the inbox. */
typedef struct {
    const char *name;
    char path[PATH_MAX];
    bool is_loaded;
    bool is_owed; /* The current step has not been acknowledged. */
    tb_chain_t chain;
    uint64_t lines;
    tb_buf_t read;      /* The lines of the load so far. */
    tb_ipc_type_t type; /* Of the request under way, if `request_id` is set. */
    uint64_t request_id;
    tb_buf_t body;
    bool promised[MARKS_MAX];
} store_t;

/* The appends that the engine makes. */
typedef enum { QUESTION, ANSWER, REFUSAL } step_t;

static struct {
    store_t stores[TALKS + 1];
    uint64_t last_id, turn;
    unsigned marks;
    unsigned excused; /* The disk's failures before the requests under way. */
    uint64_t tokens, tokens_promised, tokens_told;
    bool tokens_due; /* They went to this worker, which has met no failure since. */
} state;

static store_t *const inbox = &state.stores[TALKS];

/* ---- What is promised ---- */

static void promise(store_t *store, tb_str_t lines) {
    const marks_t marks = marks_in(lines);
    for (unsigned i = 0; i < state.marks; i++)
        store->promised[i] |= marks.counts[i] > 0;
}

/* The inbox's file may repeat a change. */
static void check_has(const store_t *store, tb_str_t lines, const char *place) {
    const marks_t marks = marks_in(lines);
    for (unsigned i = 0; i < state.marks; i++) {
        const unsigned count = marks.counts[i];
        CHECK(count > 0 || !store->promised[i], "%s: <%u> was acknowledged, but is not %s",
              store->name, i, place);
        CHECK(count < 2 || store == inbox, "%s: <%u> is doubled %s", store->name, i, place);
    }
}

static void end_load(store_t *store) {
    tb_buf_free(&store->read);
    store->lines = 0;
}

static void on_loaded(store_t *store, tb_str_t lines) {
    check_has(store, lines, "in what was read");
    promise(store, lines);
    check_has(store, disk_durable(store->path), "on disk");
    store->is_loaded = true;
}

static void on_stored(store_t *store) {
    promise(store,
            tb_str_skip(tb_buf_str(&store->body), store == inbox ? 0 : sizeof(tb_log_request_t)));
    check_has(store, disk_durable(store->path), "on disk");
    store->is_owed = false;
    if (store == inbox || !state.tokens_due || disk_failures() > state.excused)
        return;
    char total[32];
    snprintf(total, sizeof total, ":%u}", (unsigned)state.tokens);
    CHECK(tb_str_has(disk_durable(LEDGER), total), "an ending is on disk before its tokens");
    state.tokens_promised = state.tokens;
}

static void on_failed(store_t *store, tb_str_t cause) {
    CHECK(disk_failures() > state.excused, "a failure on a sound disk: %.*s", TB_FMT(cause));
    store->is_loaded = store->is_loaded && store == inbox;
    end_load(store);
}

static void on_log_reply(store_t *store, tb_str_t body) {
    tb_log_reply_t reply;
    memcpy(&reply, body.ptr, sizeof reply);
    const tb_str_t cause = tb_str_skip(body, body.len - reply.cause_len);
    tb_str_t lines = {body.ptr + sizeof reply, body.len - sizeof reply - cause.len};
    tb_buf_add(&store->read, lines);
    for (tb_str_t line; tb_str_next_line(&lines, &line); store->lines++) {
        tb_err_t err;
        const tb_record_t *record = tb_record_decode(line, &err);
        CHECK(record || !tb_str_trim(line).len, "%s needs a repair: %s", store->name, err.text);
        tb_record_free(record);
    }
    CHECK(reply.status != TB_LOG_DAMAGED && reply.status != TB_LOG_CHANGED &&
              reply.status != TB_LOG_LOST,
          "%s needs a repair: %.*s", store->name, TB_FMT(cause));
    store->chain = reply.chain;
    if (reply.status == TB_LOG_FAILED) {
        on_failed(store, cause);
    } else if (store->type == TB_IPC_APPEND) {
        on_stored(store);
    } else if (reply.status == TB_LOG_DONE) {
        on_loaded(store, tb_buf_str(&store->read));
        end_load(store);
    }
}

/* ---- The link ---- */

static void on_send(const tb_ipc_msg_t *msg) {
    if (msg->type == TB_IPC_SPENT) {
        memcpy(&state.tokens_told, msg->body.ptr + offsetof(tb_spent_t, tokens), sizeof(uint64_t));
        return;
    }
    store_t *store = state.stores;
    while (store < inbox && store->request_id != msg->id)
        store++;
    CHECK(store->request_id == msg->id, "a reply to no request");
    store->request_id = 0;
    if (store != inbox)
        on_log_reply(store, msg->body);
    else if (msg->type == TB_IPC_REFUSED)
        on_failed(store, msg->body);
    else if (store->type == TB_IPC_INBOX_READ)
        on_loaded(store, msg->body);
    else
        on_stored(store);
}

static void deliver(tb_ipc_type_t type, uint64_t id, tb_str_t body) {
    link_to_worker(&(tb_ipc_msg_t){type, .id = id, .body = body});
}

static void start_worker(void) {
    static const tb_conf_t conf = {.history.dir = HISTORY_DIR};
    state.tokens_told = 0;
    state.tokens_due = false;
    CHECK(tb_log_worker.start(&conf, &(tb_err_t){0}), "the worker does not start");
    tb_log_worker.link(TB_WORKER_SERVER, -1);
    CHECK(state.tokens_told >= state.tokens_promised, "tokens were forgotten");
}

static void forget_server(void) {
    for (store_t *store = state.stores; store <= inbox; store++) {
        store->is_loaded = false;
        store->request_id = 0;
        end_load(store);
        tb_buf_free(&store->body);
    }
}

/* ---- Requests ---- */

/* Of differing lengths, so that lines and sectors end in many ways. */
static void put_marked(tb_buf_t *out, const char *before, const char *after) {
    CHECK(state.marks < MARKS_MAX, "too many appends were needed");
    const unsigned mark = state.marks++;
    tb_buf_printf(out, "%s\"<%u>%*s\"%s", before, mark, (int)(mark * 137 % 400), "", after);
}

static void put_line(tb_buf_t *out, const char *before, const char *after) {
    tb_buf_puts(out, "{\"ts\":\"2026-01-02T03:04:05.678Z\",");
    put_marked(out, before, after);
    tb_buf_printf(out, ",\"v\":1,\"turn\":%u}\n", (unsigned)state.turn);
}

static void put_records(tb_buf_t *out, step_t step) {
    if (step == QUESTION) {
        put_line(out, "\"event\":\"turn\",\"messages\":1,\"request_id\":", "");
        put_line(out, "\"event\":\"system\",\"text\":", "");
        put_line(out, "\"event\":\"tools\",\"tools\":[{\"name\":\"t\",\"description\":", "}]");
        put_line(out, "\"role\":\"user\",\"content\":[{\"type\":\"text\",\"text\":", "}]");
    } else if (step == ANSWER) {
        put_line(out, "\"role\":\"assistant\",\"content\":[{\"type\":\"text\",\"text\":",
                 "}],\"stop_reason\":\"end_turn\"");
    } else {
        put_line(out, "\"event\":\"failed\",\"code\":400,\"kind\":\"input\",\"message\":", "");
        put_line(out, "\"event\":\"dropped\",\"since\":1,\"mark\":", "");
    }
}

static void prepare(store_t *store, step_t step) {
    store->request_id = ++state.last_id;
    store->body.len = 0;
    if (store == inbox) {
        store->type = store->is_loaded ? TB_IPC_INBOX_WRITE : TB_IPC_INBOX_READ;
        if (store->is_loaded) {
            tb_buf_printf(&store->body, "[[\"key%u\",", state.marks);
            put_marked(&store->body, "", "]]");
        }
        return;
    }
    tb_log_request_t request = {.lines = store->lines, .chain = store->chain};
    tb_str_copy(request.name, sizeof request.name, tb_str(store->name));
    tb_buf_add(&store->body, TB_BYTES_OF(request));
    store->type = store->is_loaded ? TB_IPC_APPEND : TB_IPC_READ;
    if (store->is_loaded)
        put_records(&store->body, step);
}

/* Sends all requests, so that they share a sync. After a death, those still open go again. */
static void exchange(step_t step) {
    state.excused = disk_failures();
    state.tokens_due = step == ANSWER;
    if (state.tokens_due) {
        const tb_spent_t spent = {"main", true, .day = 20000, .tokens = ++state.tokens};
        deliver(TB_IPC_SPENT, 0, TB_BYTES_OF(spent));
    }
    for (store_t *store = state.stores; store <= inbox; store++) {
        if (store->is_owed && !store->request_id)
            prepare(store, step);
        if (store->request_id)
            deliver(store->type, store->request_id, tb_buf_str(&store->body));
    }
    run_until_synced();
    const fault_kind_t death = disk_death();
    if (!death)
        return;
    tb_log_worker.finish();
    disk_revive();
    check_no_alarm();
    if (death != KILL)
        forget_server();
    start_worker();
}

/* A failure that lasts is met a few times before it ends. */
static void take_step(step_t step, const store_t *only) {
    state.turn += step == QUESTION;
    for (store_t *store = state.stores; store <= inbox; store++)
        store->is_owed = !only || store == only;
    unsigned tries = 0;
    for (store_t *store = state.stores; store <= inbox; store++) {
        for (; store->is_owed; tries++) {
            CHECK(tries < 32, "%s takes no more appends", store->name);
            if (tries % 4 == 3)
                disk_heal();
            exchange(step);
        }
    }
}

unsigned run_worker(plan_t plan) {
    memset(&state, 0, sizeof state);
    static const char *const names[] = {TB_DEFAULT_CONVERSATION, "other", "the inbox"};
    for (size_t i = 0; i < TB_COUNT(names); i++) {
        state.stores[i].name = names[i];
        tb_log_path(state.stores[i].path, HISTORY_DIR, names[i]);
    }
    tb_str_copy(inbox->path, sizeof inbox->path, TB_STR(INBOX));
    disk_format();
    CHECK(tb_dir_make(HISTORY_DIR, &(tb_err_t){0}), "cannot make the directory");
    disk_plan(plan);
    link_watch(on_send);
    start_worker();
    take_step(QUESTION, &state.stores[1]); /* No other file's sync covers for its directory's. */
    take_step(QUESTION, NULL);
    take_step(ANSWER, NULL);
    forget_server();
    tb_log_worker.link(TB_WORKER_SERVER, -1);
    take_step(QUESTION, NULL);
    take_step(REFUSAL, NULL);
    take_step(ANSWER, NULL);
    const unsigned points = disk_end_plan();

    tb_log_worker.finish();
    disk_lose_power(POWER_DROPS);
    check_no_alarm();
    forget_server();
    start_worker();
    take_step(ANSWER, NULL);
    tb_log_worker.finish();
    forget_server();
    for (size_t i = 0; i < TALKS; i++)
        CHECK(verifies(state.stores[i].path), "%s does not verify", state.stores[i].name);
    check_no_alarm();
    return points;
}
