/* The inbox's file. Its client repeats a write until it works, so to the engine a failing file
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
    tb_str_t *fetches; /* The keys that were asked for since the server started. */
    size_t fetch_count, fetch_capacity, fetched;
    bool is_read;
    tb_ms_t fails_until;
} file;

void inbox_file_store(uint64_t number, tb_str_t changes) {
    if (sim.is_dead)
        return;
    sim_trace("  inbox write %zu: %.*s", file.write_count + 1, TB_FMT(changes));
    SIM_CHECK(number == file.write_count + 1, "the inbox file's changes are out of order");
    file.writes = tb_grow(file.writes, file.write_count, &file.write_capacity, sizeof changes);
    file.writes[file.write_count++] = tb_pool_copy(sim.pool, changes);
    TB_JSON_EACH_ITEM(item, tb_json_read_stored(sim.pool, changes, 2, &(tb_err_t){0}))
    chats_written(item->first->string, item->first->next->span);
    chats_check_counts();
}

static void put(pair_t pair) {
    size_t at = 0;
    while (at < file.count && !tb_str_eq(file.pairs[at].key, pair.key))
        at++;
    if (!tb_str_is(pair.value, "null")) {
        file.pairs = tb_grow(file.pairs, file.count, &file.capacity, sizeof pair);
        file.pairs[at] = pair;
        file.count += at == file.count;
    } else if (at < file.count) {
        memmove(&file.pairs[at], &file.pairs[at + 1], (--file.count - at) * sizeof pair);
    }
}

static void sync_next(void) {
    tb_str_t changes = file.writes[file.synced++];
    sim_trace("the inbox file syncs write %zu", file.synced);
    const tb_json_t *list = tb_json_read_stored(sim.pool, changes, 2, &(tb_err_t){0});
    SIM_CHECK(list, "the changes are not JSON");
    TB_JSON_EACH_ITEM(item, list) {
        const pair_t pair = {item->first->string, item->first->next->span};
        put(pair);
        chats_stored(pair.key, pair.value);
    }
}

void inbox_file_fetch(tb_str_t key) {
    if (sim.is_dead)
        return;
    file.fetches = tb_grow(file.fetches, file.fetch_count, &file.fetch_capacity, sizeof key);
    file.fetches[file.fetch_count++] = tb_pool_copy(sim.pool, key);
}

static void fetch_next(void) {
    const tb_str_t key = file.fetches[file.fetched++];
    tb_str_t value = TB_STR("null");
    for (size_t i = 0; i < file.count; i++)
        if (tb_str_eq(file.pairs[i].key, key))
            value = file.pairs[i].value;
    sim_trace("the inbox file gives %s", key.ptr);
    tb_channels_fetched(tb_engine_channels(sim.engine), key, value);
}

/* Half of the messages pass for large ones, whose content stays in the file. */
static tb_str_t summarize(tb_str_t value) {
    const char *content = memmem(value.ptr, value.len, "\"content\":", strlen("\"content\":"));
    if (!content || sim_chance(50))
        return value;
    return SIM_TEXT("%.*s\"content_size\":%u}", (int)(content - value.ptr), value.ptr,
                    (unsigned)(TB_MIB + sim_below(TB_MIB)));
}

static void restore(void) {
    tb_buf_t changes = {0};
    tb_buf_puts(&changes, "[");
    for (size_t i = 0; i < file.count; i++) {
        const tb_str_t value = summarize(file.pairs[i].value);
        tb_buf_printf(&changes, "%s[\"%.*s\",%.*s]", i ? "," : "", TB_FMT(file.pairs[i].key),
                      TB_FMT(value));
    }
    tb_buf_puts(&changes, "]");
    sim_trace("the inbox file is read");
    file.is_read = true;
    tb_channels_restore(tb_engine_channels(sim.engine), tb_buf_str(&changes));
    tb_buf_free(&changes);
}

bool inbox_file_work(void) {
    const bool may_fetch = file.fetched < file.fetch_count;
    if ((file.is_read && file.synced == file.write_count && !may_fetch) ||
        (!sim.is_calm && sim.now < file.fails_until))
        return false;
    if (sim_fault(3)) {
        sim_trace("the inbox file fails for a while");
        file.fails_until = sim.now + (tb_ms_t)sim_below(10 * TB_SECOND);
    } else if (!file.is_read) {
        restore();
    } else if (may_fetch && (file.synced == file.write_count || sim_chance(50))) {
        fetch_next();
    } else {
        sync_next();
        tb_channels_synced(tb_engine_channels(sim.engine), file.synced);
    }
    return true;
}

void inbox_file_crash(void) {
    while (file.is_read && file.synced < file.write_count && sim_chance(50))
        sync_next();
    file.write_count = file.synced = file.fetch_count = file.fetched = 0;
    file.is_read = false;
}

bool inbox_file_names(const char *conversation) {
    const tb_str_t member = SIM_TEXT("\"conversation\":\"%s\"", conversation);
    for (size_t i = 0; i < file.count; i++)
        if (tb_str_has(file.pairs[i].value, member.ptr))
            return true;
    return false;
}
