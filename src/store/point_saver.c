#include "store/point_saver.h"

#include "core/file.h"
#include "core/log.h"
#include "core/loop.h"
#include "history/line_reader.h"
#include "store/point_file.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <stdlib.h>
#include <unistd.h>

#define STEP ((off_t)TB_MIB)
#define WAITING_MAX 64
#define WAITING_BYTES_MAX (16 * TB_MIB) /* Unless there is only one. */
#define STOP_TIME (2 * TB_SECOND)

typedef struct {
    char path[PATH_MAX];
    tb_log_tip_t synced;
    uint64_t synced_seq;
    tb_point_file_t point;   /* Its position has only the number of lines, until the end. */
    tb_line_reader_t reader; /* Its `fd` is -1 until the first step. */
    tb_log_tip_t passed;     /* Of the lines that have been passed, without their size. */
    size_t places_found;
} saving_t;

static struct {
    saving_t *waiting[WAITING_MAX];
    size_t count, next;
    tb_timer_t *timer; /* NULL until it is needed. */
} state;

static void drop(size_t at) {
    saving_t *saving = state.waiting[at];
    state.waiting[at] = state.waiting[--state.count];
    tb_line_reader_free(&saving->reader);
    tb_close(saving->reader.fd);
    tb_point_file_free(&saving->point);
    free(saving);
}

/* The last point has the places of the older lines, unless the whole log was loaded since. */
static void start_at_last_point(saving_t *saving) {
    tb_point_file_t last = tb_point_file_read(saving->path, &saving->synced);
    const tb_log_position_t *from = &last.position;
    size_t found;
    if (tb_point_file_follow(&saving->point, &last, &found) &&
        lseek(saving->reader.fd, (off_t)from->tip.bytes, SEEK_SET) >= 0) {
        saving->places_found = found;
        saving->passed = from->tip;
        saving->reader.offset = (off_t)from->tip.bytes;
        saving->reader.number = from->file_lines;
    }
    tb_point_file_free(&last);
}

/* A repair may have replaced the file that the server has loaded. */
static bool begin(saving_t *saving) {
    saving->reader.fd = open(saving->path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (saving->reader.fd < 0 || !tb_log_has_tip(saving->reader.fd, &saving->synced))
        return false;
    start_at_last_point(saving);
    return true;
}

static void warn_changed(const saving_t *saving) {
    tb_log(TB_WARN,
           "cannot save a point of %s: it has been changed by another program; run \"tightbeam "
           "verify\"",
           saving->path);
}

/* A load trusts the hashes in a point. So they must be those of the lines that were written, and
 * the file may have been edited since. */
static bool pass_line(saving_t *saving, const tb_line_t *line) {
    tb_chain_t chain = {.hash = saving->passed.hash};
    if (saving->passed.lines == 0)
        chain = tb_chain_start();
    const bool is_linked = tb_chain_follow(&chain, line->text);
    tb_log_tip_add(&saving->passed, &chain.hash, tb_chain_link_find(line->text).is_present);
    return is_linked;
}

/* Lines that the worker has added since the point are all chained. A load reads them, and so finds
 * out if they do not follow the point's last line. */
static void finish(saving_t *saving, const tb_line_t *last) {
    const uint64_t later_lines = saving->synced.lines - saving->passed.lines;
    tb_log_tip_t tip = saving->passed;
    if (later_lines == 0 ? !tb_log_tip_eq(&tip, &saving->synced)
                         : strcmp(tip.unchained_hash.hex, saving->synced.unchained_hash.hex) != 0) {
        warn_changed(saving);
        return;
    }
    tip.bytes = (uint64_t)saving->reader.offset;
    const tb_chain_link_t link = tb_chain_link_find(last->text);
    saving->point.position =
        (tb_log_position_t){tip, .file_lines = last->number,
                            .seq = link.seq ? link.seq : saving->synced_seq - later_lines,
                            .last_append = tb_marks_find_id(last->text)};
    if (tb_point_file_write(&saving->point, saving->path))
        tb_log(TB_DEBUG, "%s: saved a point at line %" PRIu64, saving->path, last->number);
    else
        tb_log(TB_WARN, "cannot save a point of %s: %s; its next load will be slower", saving->path,
               strerror(errno));
}

/* Returns whether there is more to do. */
static bool take_step(saving_t *saving) {
    if (saving->reader.fd < 0 && !begin(saving))
        return false;
    tb_point_file_t *point = &saving->point;
    for (const off_t end = saving->reader.offset + STEP; saving->reader.offset < end;) {
        tb_line_t line;
        if (!tb_line_reader_next(&saving->reader, &line, &(tb_err_t){0}) || !line.has_newline)
            return false;
        if (line.is_blank)
            continue;
        if (!pass_line(saving, &line)) {
            warn_changed(saving);
            return false;
        }
        const uint64_t number = saving->passed.lines;
        tb_line_place_t *place = &point->places[saving->places_found];
        if (saving->places_found < point->place_count && place->line == number) {
            *place = (tb_line_place_t){number, (uint64_t)line.offset, .len = line.raw.len};
            memcpy(place->hash, saving->passed.hash.hex, sizeof place->hash);
            saving->places_found++;
        }
        if (number == point->position.tip.lines) {
            if (saving->places_found == point->place_count)
                finish(saving, &line);
            return false;
        }
    }
    tb_line_reader_rest(&saving->reader);
    return true;
}

static bool has_begun(const saving_t *saving) {
    return saving->reader.fd >= 0;
}

/* A log may have two points here: one that has begun, and a newer one. Gives the count if none. */
static size_t find(const char *log_path, bool is_begun) {
    size_t at = 0;
    while (at < state.count && (has_begun(state.waiting[at]) != is_begun ||
                                strcmp(state.waiting[at]->path, log_path) != 0))
        at++;
    return at;
}

static void drop_if_found(const char *log_path, bool is_begun) {
    const size_t at = find(log_path, is_begun);
    if (at < state.count)
        drop(at);
}

/* The logs take turns, so that a long one does not hold the others up. */
static void on_timer(void *unused) {
    (void)unused;
    if (state.count == 0)
        return;
    state.next = (state.next + 1) % state.count;
    saving_t *saving = state.waiting[state.next];
    const bool waits = !has_begun(saving) && find(saving->path, true) < state.count;
    if (!waits && !take_step(saving))
        drop(state.next);
    if (state.count > 0)
        tb_timer_set(state.timer, 0);
}

static bool has_room(void) {
    size_t bytes = 0;
    for (size_t i = 0; i < state.count; i++)
        bytes += state.waiting[i]->point.place_count * sizeof(tb_line_place_t) +
                 state.waiting[i]->point.state.len;
    return state.count < WAITING_MAX && bytes < WAITING_BYTES_MAX;
}

void tb_point_saver_add(const char *log_path, const tb_saved_point_t *point,
                        const tb_log_tip_t *synced, uint64_t synced_seq) {
    /* One that is under way goes on, or a log that grows fast might never get a point. */
    drop_if_found(log_path, false);
    if (!has_room() || point->lines == 0 || point->lines > synced->lines ||
        point->named.count > TB_POINT_FILE_MAX / sizeof(tb_line_place_t))
        return;
    saving_t *saving = state.waiting[state.count++] = tb_alloc(sizeof *saving);
    tb_str_copy(saving->path, sizeof saving->path, tb_str(log_path));
    saving->synced = *synced;
    saving->synced_seq = synced_seq;
    saving->reader = (tb_line_reader_t){.fd = -1, .path = saving->path};
    saving->point = tb_point_file_begin(point);
    if (!state.timer)
        state.timer = tb_timer_new(on_timer, NULL);
    tb_timer_set(state.timer, 0);
}

void tb_point_saver_cancel(const char *log_path) {
    drop_if_found(log_path, false);
    drop_if_found(log_path, true);
}

void tb_point_saver_stop(void) {
    for (const tb_ms_t end = tb_clock_now() + STOP_TIME; state.count > 0 && tb_clock_now() < end;)
        on_timer(NULL);
    while (state.count > 0)
        drop(0);
    if (state.timer)
        tb_timer_free(state.timer);
    state.timer = NULL;
}
