#include "query/outlines.h"

#include "core/loop.h"
#include "query/query.h"

#include <errno.h>

#define OUTLINES_MAX 16
#define COMPLETE_PART 8 /* Of one outline's memory, for all complete ones but the newest. */
#define IDLE_LIMIT (60 * TB_SECOND)
#define SWEEP_INTERVAL (5 * TB_SECOND)

typedef struct {
    char name[TB_LOG_NAME_SIZE];
    tb_outline_t *outline;
    tb_ms_t used;
} cached_t;

static struct {
    tb_timer_t *sweep;
    cached_t items[OUTLINES_MAX]; /* The one that was used last is first. */
    size_t count;
} cache;

static void keep_only(size_t count) {
    while (cache.count > count)
        tb_outline_free(cache.items[--cache.count].outline);
}

void tb_outlines_forget(void) {
    keep_only(0);
    tb_timer_free(cache.sweep);
    cache.sweep = NULL;
}

/* An outline keeps its log open, also one that has been removed or replaced. */
static void sweep(void *unused) {
    (void)unused;
    size_t kept = 0;
    for (size_t i = 0; i < cache.count; i++)
        if (tb_clock_now() - cache.items[i].used < IDLE_LIMIT &&
            tb_outline_is_current(cache.items[i].outline))
            cache.items[kept++] = cache.items[i];
        else
            tb_outline_free(cache.items[i].outline);
    cache.count = kept;
    if (kept > 0)
        tb_timer_set(cache.sweep, SWEEP_INTERVAL);
    else
        tb_outlines_forget();
}

/* Removes it from the cache. NULL if it is not there, or is out of date. */
static tb_outline_t *take(const char *name) {
    for (size_t i = 0; i < cache.count; i++) {
        tb_outline_t *outline = cache.items[i].outline;
        if (strcmp(cache.items[i].name, name) != 0)
            continue;
        memmove(&cache.items[i], &cache.items[i + 1], (--cache.count - i) * sizeof(cached_t));
        if (tb_outline_is_current(outline))
            return outline;
        tb_outline_free(outline);
        break;
    }
    return NULL;
}

static void put_first(const char *name, tb_outline_t *outline) {
    size_t kept = 0;
    for (size_t memory = 0; kept < cache.count && kept < OUTLINES_MAX - 1; kept++) {
        memory += tb_outline_memory(cache.items[kept].outline);
        /* One that is half read would have to start again, and might then never finish. */
        const size_t most = tb_outline_memory_max();
        if (memory > (cache.items[kept].outline->is_complete ? most / COMPLETE_PART : most))
            break;
    }
    keep_only(kept);
    memmove(&cache.items[1], &cache.items[0], cache.count++ * sizeof(cached_t));
    cache.items[0] = (cached_t){.outline = outline, .used = tb_clock_now()};
    tb_str_copy(cache.items[0].name, sizeof cache.items[0].name, tb_str(name));
}

tb_query_status_t tb_outlines_get(const char *log_name, tb_outline_t **outline, tb_err_t *err) {
    const tb_reader_t *reader = tb_query_reader(err);
    if (!reader)
        return TB_QUERY_FAILED;
    if (!cache.sweep)
        cache.sweep = tb_timer_new(sweep, NULL);
    if (!tb_timer_is_set(cache.sweep))
        tb_timer_set(cache.sweep, SWEEP_INTERVAL);
    *outline = take(log_name);
    if (!*outline) {
        tb_log_view_t *view = tb_reader_open_log(reader, log_name, err);
        if (!view)
            return errno == ENOENT ? TB_QUERY_NOT_FOUND : tb_query_status_of_failure();
        *outline = tb_outline_new(view);
    }
    if (!tb_outline_update(*outline, err)) {
        tb_outline_free(*outline);
        return tb_query_status_of_failure();
    }
    put_first(log_name, *outline);
    return TB_QUERY_OK;
}
