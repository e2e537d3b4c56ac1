/* Plays the server to the spending file: turns that reserve and then settle. What has been
 * acknowledged must be on the disk at that moment, and count once in every later read. */
#include "core/file.h"
#include "store/spending_file.h"
#include "workload.h"

#include <stdlib.h>

#define PATH HISTORY_DIR "/" TB_SPENDING_FILE
#define TURNS 6
#define BATCH 2 /* So many turns reserve together, and settle together. */

/* Each turn has a hexadecimal digit of the total cost to itself. */
enum { SETTLED = 1, RESERVED = 4 };

static struct {
    tb_spending_file_t *file;
    uint64_t writer, number;
    tb_money_t total; /* Of those that the last read sent. */
    bool is_done;     /* The last request has been acknowledged. */
    unsigned excused; /* The disk's failures before that request. */
    /* For each turn, a bit for each value that its digit may have. */
    unsigned allowed[TURNS];
} state;

static void on_send(const tb_ipc_msg_t *msg) {
    if (msg->type == TB_IPC_SPENDING_TOTAL) {
        tb_day_total_t total;
        memcpy(&total, msg->body.ptr, sizeof total);
        state.total += total.cost;
    }
    state.is_done = msg->type == TB_IPC_SPENDING_DONE;
    CHECK(msg->type != TB_IPC_SPENDING_FAILED || disk_failures() > state.excused,
          "a failure on a sound disk: %.*s", TB_FMT(msg->body));
}

static void check_total(tb_money_t total, const char *place) {
    for (unsigned turn = 0; turn < TURNS; turn++) {
        const unsigned digit = total >> 4 * turn & 0xf;
        CHECK(state.allowed[turn] >> digit & 1, "turn %u has cost %u %s", turn, digit, place);
    }
}

static void check_disk(void) {
    tb_spending_table_t *table = tb_spending_table_new();
    tb_err_t err;
    CHECK(tb_spending_table_load(table, PATH, disk_durable(PATH), &err), "%s", err.text);
    size_t count;
    tb_spending_row_t *rows = tb_spending_table_rows(table, &count);
    tb_money_t total = 0;
    for (size_t i = 0; i < count; i++)
        total += rows[i].spending.cost;
    free(rows);
    tb_spending_table_free(table);
    check_total(total, "on disk");
}

static void restart_worker(void) {
    static tb_ipc_t *const server = NULL;
    if (state.file)
        tb_spending_file_free(state.file);
    disk_revive();
    state.file = tb_spending_file_new(HISTORY_DIR, &server);
}

static void begin_request(unsigned tries) {
    CHECK(tries < 32, "the spending file takes no more requests");
    if (tries % 4 == 3)
        disk_heal();
    if (disk_death())
        restart_worker();
    state.excused = disk_failures();
    state.is_done = false;
    state.total = 0;
}

static void start_server(void) {
    state.writer++;
    state.number = 0;
    state.is_done = false;
    for (unsigned tries = 0; !state.is_done; tries++) {
        begin_request(tries);
        tb_spending_file_send_totals(state.file);
    }
    check_total(state.total, "in what was read");
}

/* Sends the changes until they are acknowledged. False if the server has died first. */
static bool store(unsigned first_turn, unsigned cost) {
    for (unsigned turn = first_turn; turn < first_turn + BATCH; turn++)
        state.allowed[turn] |= 1U << cost;
    state.is_done = false;
    for (unsigned tries = 0; !state.is_done; tries++) {
        begin_request(tries);
        for (unsigned i = 0; i < BATCH; i++) {
            const uint64_t number = state.number + 1 + i;
            const tb_spending_change_t change = {.writer = state.writer,
                                                 .number = number,
                                                 .is_reservation = cost == RESERVED,
                                                 .settles = cost == RESERVED ? 0 : number - BATCH,
                                                 .day = 20000,
                                                 .client = "ci",
                                                 .model = "main",
                                                 .spending.cost = (tb_money_t)cost
                                                                  << 4 * (first_turn + i)};
            tb_spending_file_put(state.file, &change);
        }
        tb_spending_file_flush(state.file);
        if (disk_death() && disk_death() != KILL)
            return false;
    }
    state.number += BATCH;
    for (unsigned turn = first_turn; turn < first_turn + BATCH; turn++)
        state.allowed[turn] = 1U << cost;
    check_disk();
    return true;
}

unsigned run_spending(plan_t plan) {
    memset(&state, 0, sizeof state);
    for (unsigned turn = 0; turn < TURNS; turn++)
        state.allowed[turn] = 1;
    disk_format();
    CHECK(tb_dir_make(HISTORY_DIR, &(tb_err_t){0}), "cannot make the directory");
    disk_plan(plan);
    link_watch(on_send);
    restart_worker();
    start_server();
    for (unsigned turn = 0; turn < TURNS; turn += BATCH) {
        const bool is_left_open = turn == BATCH;
        if (!store(turn, RESERVED) || is_left_open || !store(turn, SETTLED))
            start_server();
    }
    const unsigned points = disk_end_plan();

    disk_lose_power(POWER_DROPS);
    restart_worker();
    start_server();
    tb_spending_file_free(state.file);
    return points;
}
