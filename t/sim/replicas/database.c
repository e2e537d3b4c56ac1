/* The shared store, by the rules of store/protocol.h. A request is carried out at one step, and
 * answered at a later one, so that other replicas can come between. */
#include "../points.h"
#include "replicas.h"

#define LOGS_MAX ((size_t)2 * (SIM_CONVERSATIONS + SIM_RELAY_CONVERSATIONS))
#define OPEN_MAX (SIM_REPLICAS * LOGS_MAX)

typedef struct {
    const char *name, *conversation;
    bool is_routers, is_relayed;
    uint64_t id; /* 0 while it has no line. */
    tb_records_t lines;
} log_t;

/* A log as one replica has it. */
typedef struct {
    tb_conversation_t *conversation; /* NULL while it is closed. */
    uint64_t id;
    size_t lines;

    enum { IDLE, SENT, CARRIED_OUT, PUT_OFF } state;
    tb_hold_t hold;
    tb_records_t records; /* To append, or that were read. */
    bool is_append, is_stored;
    tb_log_status_t status;
    uint64_t found_id;

    history_t *history; /* Has its latest own turn, whose number is `turn`. */
    uint64_t turn;
} open_log_t;

static log_t logs[LOGS_MAX];
static tb_records_t erased_lines; /* The copies that engines have loaded still point into them. */
static open_log_t open_logs[OPEN_MAX];

static log_t *find_log(const char *name) {
    log_t *log = logs;
    while (log->name && strcmp(log->name, name) != 0)
        log++;
    if (log->name)
        return log;
    tb_str_t conversation = tb_str(name);
    log->name = SIM_TEXT("%s", name).ptr;
    log->is_routers = tb_str_take_end(&conversation, TB_ROUTER_SUFFIX);
    log->conversation = tb_pool_copy(sim.pool, conversation).ptr;
    log->is_relayed = tb_str_starts(conversation, SIM_RELAY_PREFIX);
    return log;
}

static open_log_t *find_open_log(const replica_t *replica, const char *name) {
    return &open_logs[replica->number * LOGS_MAX + (size_t)(find_log(name) - logs)];
}

static log_t *log_of(const open_log_t *open) {
    return &logs[(size_t)(open - open_logs) % LOGS_MAX];
}

static replica_t *replica_of(const open_log_t *open) {
    return &sim_replicas[(size_t)(open - open_logs) / LOGS_MAX];
}

/* ---- What the engines ask ---- */

static void send_request(open_log_t *open, bool is_append) {
    SIM_CHECK(open->conversation && open->state == IDLE, "log %s is closed or busy",
              log_of(open)->name);
    open->state = SENT;
    open->is_append = is_append;
    open->is_stored = false;
    open->hold = tb_conversation_hold(open->conversation);
}

void *database_open(replica_t *replica, const char *name, tb_conversation_t *conversation) {
    open_log_t *open = find_open_log(replica, name);
    SIM_CHECK(!open->conversation, "log %s is opened twice", name);
    *open = (open_log_t){.conversation = conversation};
    send_request(open, false);
    return open;
}

void database_catch_up(void *log) {
    send_request(log, false);
}

void database_append(void *log, const tb_records_t *records) {
    open_log_t *open = log;
    send_request(open, true);
    SIM_CHECK(log_of(open)->is_relayed == (records->items[0]->relayed != NULL),
              "log %s gets a turn of the other API", log_of(open)->name);
    SIM_CHECK(log_of(open)->is_relayed || open->hold.number != 0,
              "an own turn appends without a hold");
    for (size_t i = 0; i < records->count; i++)
        tb_records_add(&open->records, disk_read_back(log_of(open)->name, records->items[i]));
}

void database_append_again(void *log) {
    open_log_t *open = log;
    SIM_CHECK(open->state == PUT_OFF, "an append is sent again that was not put off");
    open->state = SENT;
}

void database_close(void *log) {
    open_log_t *open = log;
    SIM_CHECK(open->conversation && !(open->is_append && open->state == SENT),
              "log %s is closed too soon", log_of(open)->name);
    tb_records_free(&open->records);
    *open = (open_log_t){0};
}

uint64_t database_log_id(void *log) {
    return ((const open_log_t *)log)->id;
}

void database_give_back(const char *conversation, uint64_t hold) {
    if (!sim.is_dead)
        holds_give_back(conversation, hold);
}

/* ---- Carrying out ---- */

static tb_log_status_t read_lines(open_log_t *open, const log_t *log) {
    if (open->hold.number != 0 &&
        !holds_take(log->conversation, open->hold.number, replica_of(open)))
        return TB_LOG_HELD;
    for (size_t i = open->lines; i < log->lines.count; i++)
        tb_records_add(&open->records, points_copy_record(log->lines.items[i], 0));
    return TB_LOG_DONE;
}

static void store(open_log_t *open, log_t *log, const tb_record_t *record) {
    tb_records_add(&log->lines, tb_record_hold(record));
    if (log->is_relayed) {
        relay_store(log->name, record);
        return;
    }
    open->history = history_of(log->conversation);
    open->turn = record->turn;
    SIM_CHECK(record->type != TB_RECORD_TURN ||
                  !history_find(open->history, record->start.request_id, turn_is_answered),
              "a request that has a logged answer is run again");
    history_store(open->history, record, log->is_routers);
}

/* After a lost race the conversation is held, so only a fault can make the record lose again. */
static void note_race(const log_t *log, const tb_record_t *record, bool is_lost) {
    relay_t *relay = record->type == TB_RECORD_REQUEST ? relay_named(record->relayed->asked_model)
                                                       : relay_find(log->name, record->turn);
    const uint64_t faults = 1 + sim.tallies[SIM_LOG_FAULTS];
    SIM_CHECK(!is_lost || relay->lost_race_at != faults, "a record loses two races in a row");
    relay->lost_race_at = is_lost ? faults : 0;
    sim.tallies[SIM_LOST_RACES] += is_lost;
}

static tb_log_status_t append_lines(open_log_t *open, log_t *log) {
    if (open->is_stored)
        return TB_LOG_DONE;
    const bool is_allowed = holds_allow(log->conversation, open->hold.number, replica_of(open));
    if (!is_allowed && open->hold.number != 0)
        return TB_LOG_HOLD_LOST;
    const bool is_behind = !is_allowed || log->lines.count > open->lines;
    if (log->is_relayed)
        note_race(log, open->records.items[0], is_behind);
    if (is_behind)
        return TB_LOG_BEHIND;
    if (log->id == 0)
        log->id = sim_serial();
    for (size_t i = 0; i < open->records.count; i++)
        store(open, log, open->records.items[i]);
    open->is_stored = true;
    open->id = log->id;
    if (open->hold.ends)
        holds_give_back(log->conversation, open->hold.number);
    return TB_LOG_DONE;
}

/* A request that was stored but not acknowledged, and then erased, is new to the next log. */
static void forget_if_erased(const open_log_t *open) {
    if (open->status != TB_LOG_REPLACED || !open->is_append ||
        open->records.items[0]->type != TB_RECORD_REQUEST)
        return;
    relay_t *relay = relay_named(open->records.items[0]->relayed->asked_model);
    relay->turn = 0;
    relay->conversation = log_of(open)->name;
}

static void carry_out(open_log_t *open) {
    log_t *log = log_of(open);
    open->state = CARRIED_OUT;
    if (replica_of(open)->is_cut_off)
        open->status = TB_LOG_AWAY;
    else if (open->id != 0 && open->id != log->id)
        open->status = TB_LOG_REPLACED;
    else
        open->status = open->is_append ? append_lines(open, log) : read_lines(open, log);
    open->found_id = log->id;
    forget_if_erased(open);
    sim_trace("replica %zu %s %s after line %zu with hold %zu: %zu lines, status %d",
              replica_of(open)->number, open->is_append ? "appends to" : "reads", log->name,
              open->lines, (size_t)open->hold.number, open->records.count, (int)open->status);
}

static void answer(open_log_t *open) {
    const tb_log_status_t status = sim.is_dead                    ? TB_LOG_FAILED
                                   : replica_of(open)->is_cut_off ? TB_LOG_AWAY
                                                                  : open->status;
    sim_trace("replica %zu is told status %d of %s", replica_of(open)->number, (int)status,
              log_of(open)->name);
    sim.tallies[SIM_WAITS] += status == TB_LOG_HELD;
    sim.tallies[SIM_LOST_HOLDS] += status == TB_LOG_HOLD_LOST;
    sim.tallies[SIM_REPLACED] += status == TB_LOG_REPLACED;
    sim.tallies[SIM_OUTAGES] += status == TB_LOG_AWAY;
    if (status == TB_LOG_DONE) {
        open->id = open->found_id;
        open->lines += open->records.count;
    }
    for (size_t i = 0; status == TB_LOG_DONE && !open->is_append && i < open->records.count; i++)
        tb_conversation_record_loaded(open->conversation, open->records.items[i]);
    open->state = status == TB_LOG_AWAY && open->is_append ? PUT_OFF : IDLE;
    if (open->state == IDLE)
        tb_records_free(&open->records);
    tb_conversation_log_done(open->conversation, status, status == TB_LOG_DONE ? NULL : "failed");
}

bool database_work(void) {
    SIM_EACH (i, OPEN_MAX) {
        open_log_t *open = &open_logs[i];
        const replica_t *replica = replica_of(open);
        if ((open->state != SENT && open->state != CARRIED_OUT) ||
            (sim.is_dead ? replica->engine != sim.engine : replica->is_stopped))
            continue;
        (open->state == SENT && !sim.is_dead ? carry_out : answer)(open);
        return true;
    }
    return false;
}

/* No replica is told, as if that message were lost. */
bool database_erase(void) {
    const log_t *drawn = &logs[sim_below(LOGS_MAX)];
    if (drawn->id == 0 || !sim_fault(30))
        return false;
    sim_trace("%s is erased", drawn->conversation);
    sim.tallies[SIM_LOG_FAULTS]++;
    holds_void(drawn->conversation);
    for (log_t *log = logs; log < logs + LOGS_MAX && log->name; log++) {
        if (strcmp(log->conversation, drawn->conversation) == 0) {
            log->id = 0;
            for (size_t i = 0; i < log->lines.count; i++)
                tb_records_add(&erased_lines, log->lines.items[i]);
            log->lines.count = 0;
        }
    }
    relay_agents_stop_trespassing(drawn->conversation);
    if (drawn->is_relayed)
        relay_erase(drawn->conversation);
    else
        history_erase(drawn->conversation);
    return true;
}

void database_crash(const replica_t *replica) {
    for (open_log_t *open = open_logs; open < open_logs + OPEN_MAX; open++)
        if (replica_of(open) == replica && open->state == SENT && sim_chance(50))
            carry_out(open);
}

history_t *database_latest_turn(const replica_t *replica, tb_str_t conversation, uint64_t *turn) {
    const open_log_t *open = find_open_log(replica, tb_pool_copy(sim.pool, conversation).ptr);
    SIM_CHECK(open->history, "a turn is assigned before its replica has stored it");
    *turn = open->turn;
    return open->history;
}

void database_check_unused(void) {
    for (const open_log_t *open = open_logs; open < open_logs + OPEN_MAX; open++)
        SIM_CHECK(!open->conversation, "log %s is left open", log_of(open)->name);
}
