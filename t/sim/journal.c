/* The inbox's file. Its client repeats a write until it works, so to the engine a failing journal
 * is a slow one. */
#include "json/reader.h"

#include "parties.h"

typedef struct {
    tb_str_t key, value;
} pair_t;

static struct {
    pair_t *pairs;
    size_t count, capacity;
    tb_str_t *writes; /* Since the server started; the first has number 1. */
    size_t write_count, write_capacity, synced;
    bool is_read;
    tb_ms_t fails_until;
} journal;

void journal_store(uint64_t number, tb_str_t changes) {
    if (sim.is_dead)
        return;
    sim_trace("  journal write %zu: %.*s", journal.write_count + 1, TB_FMT(changes));
    SIM_CHECK(number == journal.write_count + 1, "the journal's changes are out of order");
    journal.writes =
        tb_grow(journal.writes, journal.write_count, &journal.write_capacity, sizeof changes);
    journal.writes[journal.write_count++] = tb_pool_copy(sim.pool, changes);
}

static void put(pair_t pair) {
    size_t at = 0;
    while (at < journal.count && !tb_str_eq(journal.pairs[at].key, pair.key))
        at++;
    if (!tb_str_is(pair.value, "null")) {
        journal.pairs = tb_grow(journal.pairs, journal.count, &journal.capacity, sizeof pair);
        journal.pairs[at] = pair;
        journal.count += at == journal.count;
    } else if (at < journal.count) {
        memmove(&journal.pairs[at], &journal.pairs[at + 1], (--journal.count - at) * sizeof pair);
    }
}

static void sync_next(void) {
    tb_str_t changes = journal.writes[journal.synced++];
    sim_trace("the journal syncs write %zu", journal.synced);
    const tb_json_t *list = tb_json_read_stored(sim.pool, changes, 2, &(tb_err_t){0});
    SIM_CHECK(list, "the changes are not JSON");
    TB_JSON_EACH_ITEM(item, list) {
        const pair_t pair = {item->first->string, item->first->next->span};
        put(pair);
        post_stored(pair.key, pair.value);
    }
}

static void restore(void) {
    tb_buf_t changes = {0};
    tb_buf_puts(&changes, "[");
    for (size_t i = 0; i < journal.count; i++)
        tb_buf_printf(&changes, "%s[\"%.*s\",%.*s]", i ? "," : "", TB_FMT(journal.pairs[i].key),
                      TB_FMT(journal.pairs[i].value));
    tb_buf_puts(&changes, "]");
    sim_trace("the journal is read");
    journal.is_read = true;
    tb_channels_restore(tb_engine_channels(sim.engine), tb_buf_str(&changes));
    tb_buf_free(&changes);
}

bool journal_work(void) {
    if ((journal.is_read && journal.synced == journal.write_count) ||
        (!sim.is_calm && sim.now < journal.fails_until))
        return false;
    if (sim_fault(3)) {
        sim_trace("the journal fails for a while");
        journal.fails_until = sim.now + (tb_ms_t)sim_below(10 * TB_SECOND);
    } else if (!journal.is_read) {
        restore();
    } else {
        sync_next();
        tb_channels_synced(tb_engine_channels(sim.engine), journal.synced);
    }
    return true;
}

void journal_crash(void) {
    while (journal.is_read && journal.synced < journal.write_count && sim_chance(50))
        sync_next();
    journal.write_count = journal.synced = 0;
    journal.is_read = false;
}
