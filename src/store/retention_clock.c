#include "store/retention_clock.h"

#include "core/file.h"
#include "json/json.h"

#include <errno.h>

#define VERSION 1

static void add_gap(tb_retention_clock_t *clock, tb_clock_gap_t gap) {
    if (clock->gap_count == TB_CLOCK_GAPS_MAX) {
        clock->gaps[1].length += clock->gaps[0].length;
        memmove(clock->gaps, clock->gaps + 1, --clock->gap_count * sizeof gap);
    }
    clock->gaps[clock->gap_count++] = gap;
}

/* A clock that is set back again takes back the part of a gap that now lies in the future. */
static void trim_gaps(tb_retention_clock_t *clock, tb_ms_t utc) {
    size_t kept = 0;
    for (size_t i = 0; i < clock->gap_count; i++) {
        tb_clock_gap_t gap = clock->gaps[i];
        if (gap.end > utc)
            gap = (tb_clock_gap_t){utc, gap.length - (gap.end - utc)};
        if (gap.length > 0)
            clock->gaps[kept++] = gap;
    }
    clock->gap_count = kept;
}

tb_ms_t tb_retention_clock_note(tb_retention_clock_t *clock, tb_ms_t utc, tb_ms_t since_boot) {
    const tb_ms_t booted = utc - since_boot, passed = utc - clock->seen;
    /* On the same machine this is how far the clock was set. After a reboot, it also has the time
     * for which the machine had been up, which is no gap. */
    const tb_ms_t shift = booted - clock->booted;
    const tb_ms_t length = clock->seen == 0 ? 0 : shift < passed ? shift : passed;
    trim_gaps(clock, utc);
    clock->seen = utc;
    clock->booted = booted;
    if (length < TB_CLOCK_GAP_MIN)
        return 0;
    add_gap(clock, (tb_clock_gap_t){utc, length});
    return length;
}

tb_ms_t tb_retention_clock_cutoff(const tb_retention_clock_t *clock, uint32_t days) {
    tb_ms_t cutoff = clock->seen - days * TB_DAY;
    for (size_t i = clock->gap_count; i-- > 0 && clock->gaps[i].end > cutoff;)
        cutoff -= clock->gaps[i].length;
    return cutoff;
}

static bool read_clock(tb_retention_clock_t *clock, const tb_json_t *root) {
    clock->seen = (tb_ms_t)tb_json_get_count(root, "seen");
    clock->booted = (tb_ms_t)tb_json_get_count(root, "booted");
    TB_JSON_EACH_ITEM (gap, tb_json_get(root, "gaps"))
        add_gap(clock, (tb_clock_gap_t){(tb_ms_t)tb_json_get_count(gap, "end"),
                                        (tb_ms_t)tb_json_get_count(gap, "length")});
    return tb_json_get_count(root, "v") == VERSION && clock->seen > 0;
}

bool tb_retention_clock_decode(tb_retention_clock_t *clock, tb_str_t json) {
    tb_retention_clock_t stored = {0};
    tb_pool_t *pool = tb_pool_new();
    const bool ok = read_clock(&stored, tb_json_read(pool, json, &(tb_err_t){0}));
    if (ok)
        *clock = stored;
    tb_pool_free(pool);
    return ok;
}

bool tb_retention_clock_load(tb_retention_clock_t *clock, const char *path, tb_err_t *err) {
    tb_buf_t json = {0};
    const bool ok =
        tb_file_read(path, TB_MIB, &json, err)
            ? tb_retention_clock_decode(clock, tb_buf_str(&json)) ||
                  tb_fail(err, "%s is damaged; check the clock, and then remove that file", path)
            : errno == ENOENT;
    tb_buf_free(&json);
    return ok;
}

void tb_retention_clock_encode(const tb_retention_clock_t *clock, tb_buf_t *json) {
    TB_JSON_DOCUMENT (json) {
        tb_json_add_uint(json, "v", VERSION);
        tb_json_add_int(json, "seen", clock->seen);
        tb_json_add_int(json, "booted", clock->booted);
        TB_JSON_IN_ARRAY (json, "gaps") {
            for (size_t i = 0; i < clock->gap_count; i++) {
                TB_JSON_IN_OBJECT (json, NULL) {
                    tb_json_add_int(json, "end", clock->gaps[i].end);
                    tb_json_add_int(json, "length", clock->gaps[i].length);
                }
            }
        }
    }
}

bool tb_retention_clock_store(const tb_retention_clock_t *clock, const char *path, tb_err_t *err) {
    tb_buf_t json = {0};
    tb_retention_clock_encode(clock, &json);
    tb_buf_puts(&json, "\n");
    const bool ok =
        tb_file_replace(path, tb_buf_str(&json)) || tb_fail_errno(err, "cannot write %s", path);
    tb_buf_free(&json);
    return ok;
}
