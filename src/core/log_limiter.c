#include "core/log_limiter.h"

#include "core/log.h"

#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define SORT_SIZE 160

/* A sort's period begins with its first line. */
typedef struct {
    char name[SORT_SIZE];
    tb_ms_t period_end;
    size_t lines;
} sort_t;

struct tb_log_limiter {
    sort_t sorts[TB_LOG_SORTS_MAX + 1]; /* One more for all further sorts. */
    size_t count;
};

tb_log_limiter_t *tb_log_limiter_new(void) {
    return tb_alloc(sizeof(tb_log_limiter_t));
}

void tb_log_limiter_free(tb_log_limiter_t *limiter) {
    tb_log_limiter_tick(limiter, INT64_MAX);
    free(limiter);
}

tb_ms_t tb_log_limiter_tick(tb_log_limiter_t *limiter, tb_ms_t now) {
    tb_ms_t next = INT64_MAX;
    for (size_t i = limiter->count; i-- > 0;) {
        sort_t *sort = &limiter->sorts[i];
        const bool has_left_out = sort->lines > TB_LOG_LINES_PER_PERIOD;
        if (now < sort->period_end) {
            if (has_left_out && sort->period_end < next)
                next = sort->period_end;
            continue;
        }
        if (has_left_out)
            tb_log(TB_WARN, "left out %zu more lines about %s",
                   sort->lines - TB_LOG_LINES_PER_PERIOD, sort->name);
        *sort = limiter->sorts[--limiter->count];
    }
    return next;
}

static sort_t *find_sort(tb_log_limiter_t *limiter, const char *name) {
    for (size_t i = 0; i < limiter->count; i++)
        if (strncmp(limiter->sorts[i].name, name, SORT_SIZE - 1) == 0)
            return &limiter->sorts[i];
    return NULL;
}

static sort_t *need_sort(tb_log_limiter_t *limiter, tb_ms_t now, const char *name) {
    sort_t *sort = find_sort(limiter, name);
    if (!sort && limiter->count >= TB_LOG_SORTS_MAX) {
        name = "other matters";
        sort = find_sort(limiter, name);
    }
    if (sort)
        return sort;
    sort = &limiter->sorts[limiter->count++];
    *sort = (sort_t){.period_end = now + TB_LOG_PERIOD};
    snprintf(sort->name, sizeof sort->name, "%s", name);
    return sort;
}

tb_ms_t tb_log_limiter_warn(tb_log_limiter_t *limiter, tb_ms_t now, const char *sort,
                            const char *text) {
    tb_log_limiter_tick(limiter, now);
    if (++need_sort(limiter, now, sort)->lines <= TB_LOG_LINES_PER_PERIOD)
        tb_log(TB_WARN, "%s", text);
    return tb_log_limiter_tick(limiter, now);
}
