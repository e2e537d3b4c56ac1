/* Appends of format 2 and lookups, through the real client to the real log worker. Several appends
 * are always under way in each of three conversations, and each has a mark and a key. */
#include "core/file.h"
#include "core/loop.h"
#include "history/relayed_record.h"
#include "store/client.h"
#include "store/inbox_client.h"
#include "store/lookup.h"
#include "store/protocol.h"
#include "store/worker.h"
#include "workload.h"

#include <stdio.h>

#define TALKS 3
#define AT_ONCE 3     /* Appends under way in a conversation. */
#define BEFORE_SYNC 2 /* The others reach the worker after its reply to these has left. */
#define QUEUE_MAX 256
#define ANSWERS HISTORY_DIR "/answers.jsonl"

typedef struct {
    const char *name;
    char path[PATH_MAX];
    tb_store_log_t *log;
    bool is_loaded;
    bool has_failed;          /* The worker has said so, though the client may not know yet. */
    unsigned owed;            /* Appends that this step still needs. */
    unsigned last;            /* The mark of the open log's latest append, or 0. */
    unsigned oldest, at_work; /* The appends under way have consecutive marks. */
} talk_t;

typedef struct {
    talk_t *talk;
    unsigned before; /* The mark of the append before it in the same open log, or 0. */
    bool was_delivered, is_acknowledged, is_refused, was_found;
    tb_lookup_t *lookup;
} append_t;

typedef struct {
    tb_ipc_msg_t items[QUEUE_MAX];
    size_t count;
} queue_t;

static struct {
    tb_pool_t *pool;
    talk_t talks[TALKS];
    append_t appends[MARKS_MAX]; /* By mark, from 1. */
    unsigned last_mark;
    queue_t requests, replies;
    unsigned excused;   /* The disk's failures before this round. */
    bool loses_replies; /* Whether a killed worker's last replies go unread. */
    bool may_lack_keys; /* Until the answers' file is deleted. */
} state;

/* ---- What is promised ---- */

static void check_log(const talk_t *talk) {
    bool is_there[MARKS_MAX] = {true};
    unsigned newest = 0;
    for (tb_str_t rest = disk_durable(talk->path), line; tb_str_next_line(&rest, &line);) {
        const marks_t marks = marks_in(line);
        for (unsigned mark = 1; mark <= state.last_mark; mark++) {
            if (!marks.counts[mark])
                continue;
            const append_t *append = &state.appends[mark];
            CHECK(!is_there[mark], "%s: <%u> is doubled", talk->name, mark);
            CHECK(mark > newest, "%s: <%u> is out of order", talk->name, mark);
            CHECK(is_there[append->before], "%s: <%u> follows a lost line", talk->name, mark);
            CHECK(!append->is_refused, "%s: <%u> was written after a failure", talk->name, mark);
            is_there[newest = mark] = true;
        }
    }
    for (unsigned mark = 1; mark <= state.last_mark; mark++)
        CHECK(is_there[mark] || state.appends[mark].talk != talk ||
                  !state.appends[mark].is_acknowledged,
              "%s: <%u> was acknowledged, but is not on disk", talk->name, mark);
}

static void close_log(talk_t *talk) {
    if (talk->log)
        tb_store_close(talk->log);
    talk->log = NULL;
    talk->is_loaded = false;
    talk->last = talk->at_work = 0;
}

static void on_record(void *talk, const tb_record_t *record) {
    CHECK(record->relayed, "%s has a line that is not of format 2", ((talk_t *)talk)->name);
}

static void on_done(void *ctx, tb_log_status_t status, const char *cause) {
    talk_t *talk = ctx;
    CHECK(talk->log && (!talk->is_loaded || talk->at_work > 0), "a reply to no request");
    if (status != TB_LOG_DONE) {
        CHECK(status == TB_LOG_FAILED || status == TB_LOG_UNANSWERED, "%s needs a repair: %s",
              talk->name, cause);
        CHECK(disk_failures() > state.excused, "a failure on a sound disk: %s", cause);
        close_log(talk);
    } else if (talk->is_loaded) {
        state.appends[talk->oldest++].is_acknowledged = true;
        talk->at_work--;
        talk->owed--;
    } else {
        talk->is_loaded = true;
        check_log(talk);
    }
}

static void on_found(void *ctx, const char *conversation) {
    append_t *append = ctx;
    append->lookup = NULL;
    append->was_found = conversation != NULL;
    CHECK(conversation || disk_failures() > state.excused, "a lookup failed on a sound disk");
    CHECK(!conversation || strcmp(conversation, append->talk->name) == 0 ||
              (state.may_lack_keys && !conversation[0]),
          "the key of <%td> is not found in %s", append - state.appends, append->talk->name);
}

/* ---- The link ---- */

static talk_t *talk_of(const tb_ipc_msg_t *msg) {
    talk_t *talk = state.talks;
    while (strcmp(msg->body.ptr, talk->name) != 0)
        talk++;
    return talk;
}

static void on_send(const tb_ipc_msg_t *msg) {
    if (msg->type == TB_IPC_INBOX_READ)
        return;
    if (msg->type == TB_IPC_LOG_REPLY) {
        tb_log_reply_t reply;
        memcpy(&reply, msg->body.ptr, sizeof reply);
        talk_of(msg)->has_failed |= reply.cause_len > 0;
    }
    const bool is_reply = msg->type == TB_IPC_LOG_REPLY || msg->type == TB_IPC_LOOKUP_REPLY;
    queue_t *queue = is_reply ? &state.replies : &state.requests;
    CHECK(queue->count < QUEUE_MAX, "too many messages");
    queue->items[queue->count++] =
        (tb_ipc_msg_t){msg->type, .id = msg->id, .body = tb_pool_copy(state.pool, msg->body)};
}

/* An append that is sent again may be in the file from the first time. */
static void refuse_if_late(const tb_ipc_msg_t *msg) {
    const marks_t marks = marks_in(tb_str_skip(msg->body, sizeof(tb_log_request_t)));
    for (unsigned mark = 1; mark <= state.last_mark; mark++) {
        append_t *append = &state.appends[mark];
        if (marks.counts[mark] && !append->was_delivered) {
            append->was_delivered = true;
            append->is_refused = talk_of(msg)->has_failed;
        }
    }
}

static void deliver_requests(void) {
    unsigned appends = 0;
    for (size_t i = 0; i < state.requests.count; i++) {
        const tb_ipc_msg_t *msg = &state.requests.items[i];
        if (msg->type == TB_IPC_APPEND)
            refuse_if_late(msg);
        if (msg->type == TB_IPC_READ)
            talk_of(msg)->has_failed = false;
        link_to_worker(msg);
        if (msg->type != TB_IPC_APPEND || ++appends % AT_ONCE != BEFORE_SYNC)
            continue;
        /* The next appends come after the sync, or else while it is under way. */
        if (appends < AT_ONCE)
            run_until_synced();
        else
            event_base_loop(tb_loop(), EVLOOP_ONCE | EVLOOP_NONBLOCK);
    }
    state.requests.count = 0;
    run_until_synced();
}

static void deliver_replies(void) {
    for (size_t i = 0; i < state.replies.count; i++)
        link_to_server(&state.replies.items[i]);
    state.replies.count = 0;
}

/* The server cannot know of a failure that it has not read, and sends those appends again. */
static void lose_replies(void) {
    state.replies.count = 0;
    for (talk_t *talk = state.talks; talk < state.talks + TALKS; talk++) {
        talk->has_failed = false;
        for (unsigned i = 0; i < talk->at_work; i++)
            state.appends[talk->oldest + i].is_refused = false;
    }
}

static void start_worker(void) {
    static const tb_conf_t conf = {.history.dir = HISTORY_DIR};
    CHECK(tb_log_worker.start(&conf, &(tb_err_t){0}), "the worker does not start");
    tb_log_worker.link(TB_WORKER_SERVER, -1);
    state.requests.count = 0;
    tb_store_link(-1);
}

static void forget_server(void) {
    for (size_t i = 0; i < TALKS; i++)
        close_log(&state.talks[i]);
    for (append_t *append = state.appends; append < state.appends + MARKS_MAX; append++) {
        tb_lookup_cancel(append->lookup);
        append->lookup = NULL;
    }
}

static void restart_after(fault_kind_t death) {
    /* The answers' file is not synced. And if it can be neither written nor removed, only the
     * worker that met those two failures knows that it lacks keys. */
    state.may_lack_keys |= death >= POWER_DROPS || disk_errors() > 1;
    tb_log_worker.finish();
    disk_revive();
    check_no_alarm();
    if (death == KILL && state.loses_replies)
        lose_replies();
    deliver_replies();
    if (death != KILL)
        forget_server();
    start_worker();
}

/* ---- Requests ---- */

static tb_answer_key_t key_of(unsigned mark) {
    tb_answer_key_t key;
    snprintf(key.hex, sizeof key.hex, "%032x", mark);
    return key;
}

static void append(talk_t *talk) {
    const unsigned mark = ++state.last_mark;
    CHECK(mark < MARKS_MAX, "too many appends were needed");
    state.appends[mark] = (append_t){talk, .before = talk->last};
    talk->last = mark;
    if (talk->at_work++ == 0)
        talk->oldest = mark;
    tb_record_t *record = tb_relayed_record_new(TB_RECORD_CANCELLED, mark);
    record->ending.text =
        tb_pool_printf(record->pool, "<%u>%*s", mark, (int)(mark * 137 % 400), "");
    record->relayed->keys = (tb_answer_key_t[]){key_of(mark)};
    record->relayed->key_count = 1;
    tb_store_append(talk->log, &(tb_records_t){(const tb_record_t *[]){record}, .count = 1});
    tb_record_free(record);
}

/* Starts what the step still needs. False if that is nothing. */
static bool make_requests(bool looks_up) {
    bool is_busy = false;
    for (unsigned mark = 1; looks_up && mark <= state.last_mark; mark++) {
        append_t *each = &state.appends[mark];
        if (each->is_acknowledged && !each->was_found && !each->lookup)
            each->lookup = tb_lookup_start(tb_conversation_id_client(tb_str(each->talk->name)),
                                           (tb_answer_key_t[]){key_of(mark)}, 1, on_found, each);
        is_busy |= each->lookup != NULL;
    }
    for (talk_t *talk = state.talks; talk < state.talks + TALKS; talk++) {
        if (talk->owed > 0 && !talk->log)
            talk->log = tb_store_open(talk->name, talk);
        if (talk->is_loaded && talk->at_work == 0)
            while (talk->at_work < talk->owed)
                append(talk);
        is_busy |= talk->owed > 0;
    }
    return is_busy;
}

/* A failure that lasts is met a few times before it ends. */
static void take_step(bool looks_up) {
    for (size_t i = 0; i < TALKS; i++)
        state.talks[i].owed = AT_ONCE;
    for (size_t mark = 0; mark < MARKS_MAX; mark++)
        state.appends[mark].was_found = false;
    for (unsigned tries = 0; make_requests(looks_up); tries++) {
        CHECK(tries < 32, "the requests never end");
        if (tries % 4 == 3)
            disk_heal();
        state.excused = disk_failures();
        deliver_requests();
        if (disk_death())
            restart_after(disk_death());
        else
            deliver_replies();
        for (size_t i = 0; i < TALKS; i++)
            if (state.talks[i].is_loaded && state.talks[i].at_work == 0)
                check_log(&state.talks[i]);
    }
}

static void start_client(void) {
    static const tb_store_handlers_t handlers = {.record = on_record, .done = on_done};
    static bool is_started;
    if (!is_started)
        tb_inbox_client_init(NULL);
    is_started = true;
    tb_store_init(HISTORY_DIR, &handlers);
    link_watch(on_send);
}

unsigned run_relayed(plan_t plan) {
    memset(&state, 0, sizeof state);
    state.pool = tb_pool_new();
    state.loses_replies = (plan.faults[0].after + plan.faults[1].after) % 3 != 0;
    static const char *const names[TALKS] = {TB_DEFAULT_CONVERSATION, "other", "ci/third"};
    for (size_t i = 0; i < TALKS; i++) {
        state.talks[i].name = names[i];
        tb_log_path(state.talks[i].path, HISTORY_DIR, names[i]);
    }
    disk_format();
    CHECK(tb_dir_make(HISTORY_DIR, &(tb_err_t){0}), "cannot make the directory");
    disk_plan(plan);
    start_client();
    start_worker();
    take_step(false); /* Keys come before the first lookup. */
    take_step(true);
    forget_server();
    disk_remove(ANSWERS);
    take_step(true);
    const unsigned points = disk_end_plan();

    tb_log_worker.finish();
    disk_lose_power(POWER_DROPS);
    disk_remove(ANSWERS);
    state.may_lack_keys = false;
    forget_server();
    start_worker();
    take_step(true);
    tb_log_worker.finish();
    forget_server();
    for (size_t i = 0; i < TALKS; i++)
        CHECK(verifies(state.talks[i].path), "%s does not verify", state.talks[i].name);
    tb_pool_free(state.pool);
    check_no_alarm();
    return points;
}
