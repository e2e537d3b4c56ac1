#include "store/check.h"

#include "core/map.h"
#include "history/line_reader.h"
#include "history/record.h"
#include "store/torn.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

static void mark_damaged(tb_checked_line_t *line, tb_line_damage_t damage, const char *cause) {
    if (line->damage != TB_LINE_INTACT)
        return;
    line->damage = damage;
    line->cause = cause;
}

static bool add_line(tb_log_check_t *check, const tb_line_t *line, tb_chain_t *chain,
                     tb_err_t *err) {
    check->lines = tb_grow(check->lines, check->count, &check->capacity, sizeof *check->lines);
    tb_checked_line_t *checked = &check->lines[check->count++];
    *checked = (tb_checked_line_t){.number = line->number,
                                   .offset = line->offset + (line->text.ptr - line->raw.ptr),
                                   .len = line->text.len,
                                   .chain_link = tb_chain_link_find(line->text),
                                   .follows = tb_chain_follow(chain, line->text)};
    checked->hash = chain->hash;
    checked->seq = chain->seq;
    const tb_record_t *record = tb_record_decode(line->text, err);
    if (!record && tb_record_is_later(line->text))
        return false;
    if (!record)
        mark_damaged(checked, TB_LINE_UNREADABLE, tb_pool_copy(check->pool, tb_str(err->text)).ptr);
    tb_record_free(record);
    return true;
}

static bool read_lines(tb_log_check_t *check, int fd, const char *path, tb_err_t *err) {
    tb_line_reader_t reader = {.fd = fd, .path = path};
    tb_chain_t chain = tb_chain_start();
    tb_line_t line;
    bool ok;
    while ((ok = tb_line_reader_next(&reader, &line, err)) && line.raw.len > 0) {
        if (!line.is_blank && !add_line(check, &line, &chain, err)) {
            ok = tb_fail(err, "%s:%" PRIu64 ": %s", path, line.number, err->text);
            break;
        }
    }
    tb_line_reader_free(&reader);
    return ok;
}

/* Sets `torn_line` if the log is torn from `line` on. Otherwise the view gives `line` again. */
static bool take_torn(tb_log_check_t *check, tb_log_view_t *view, tb_line_t line, tb_chain_t *chain,
                      tb_err_t *err) {
    tb_buf_t torn = {0};
    bool ok = tb_log_view_read_torn(view, &line, chain, &torn, err);
    if (ok && torn.len > 0) {
        check->torn_line = line.number;
        line.text = line.raw = tb_torn_whole_line(tb_buf_str(&torn), chain);
        ok = line.text.len == 0 || add_line(check, &line, chain, err);
    }
    tb_buf_free(&torn);
    return ok;
}

static bool read_view(tb_log_check_t *check, tb_log_view_t *view, uint64_t sure_lines,
                      tb_err_t *err) {
    tb_chain_t chain = tb_chain_start();
    bool may_be_torn = true;
    for (tb_line_t line; check->torn_line == 0;) {
        if (!tb_log_view_next_line(view, &line, err))
            return false;
        if (line.raw.len == 0)
            break;
        /* The last sure line may have lost its newline, and have torn bytes in place of it. */
        if (may_be_torn && check->count + 1 >= sure_lines && tb_torn_may_start(&line) &&
            (check->count >= sure_lines || tb_torn_whole_line(line.text, &chain).len > 0)) {
            may_be_torn = false;
            if (!take_torn(check, view, line, &chain, err))
                return false;
        } else if (!line.is_blank && !add_line(check, &line, &chain, err)) {
            return tb_fail(err, "%s:%" PRIu64 ": %s", tb_log_view_place(view), line.number,
                           err->text);
        }
    }
    return true;
}

static void link_lines(tb_log_check_t *check) {
    tb_map_t by_hash = {0};
    tb_checked_line_t *const end = check->lines + check->count;
    for (tb_checked_line_t *line = check->lines; line < end; line++) {
        const tb_checked_line_t *same_line = tb_map_get(&by_hash, line->hash.hex);
        if (same_line && line->chain_link.is_present)
            mark_damaged(
                line, TB_LINE_ADDED,
                tb_pool_printf(check->pool, "a repeat of line %" PRIu64, same_line->number).ptr);
        tb_map_add(&by_hash, line);
    }
    /* Two lines may name the same line as their `prev`. The one from which the chain goes on is the
     * true successor, and going backwards makes that known in time. */
    for (tb_checked_line_t *line = end; line-- > check->lines;) {
        if (!line->chain_link.is_present || line->damage == TB_LINE_ADDED)
            continue;
        const bool above = line->follows && line > check->lines && line[-1].damage != TB_LINE_ADDED;
        line->before = above ? line - 1 : tb_map_get(&by_hash, line->chain_link.prev.hex);
        if (line->before && (!line->before->after || line->after))
            line->before->after = line;
        if (line->before && line->before->chain_link.is_present)
            line->seq = line->before->chain_link.seq + 1;
        else if (line->follows && line == check->lines)
            line->seq = 1;
    }
    tb_map_clear(&by_hash);
}

/* Whether `named` is `hash` with a typing error, so that the line which names it is the changed
 * one. Two unrelated hashes agree in about 4 of their 64 places. */
static bool is_mistyped(const tb_hash_t *named, const tb_hash_t *hash) {
    size_t same = 0;
    for (size_t i = 0; named->hex[i]; i++)
        same += named->hex[i] == hash->hex[i];
    return same >= 32 || strlen(named->hex) != strlen(hash->hex);
}

/* Finds the line whose seq comes just before that of line `successor`, looking upwards first. A
 * line with no chain link gets its seq only from its place, so it counts only if it is directly
 * above. */
static tb_checked_line_t *find_predecessor(const tb_log_check_t *check, size_t successor) {
    for (size_t steps = 1; steps < check->count; steps++) {
        tb_checked_line_t *line = &check->lines[(successor + check->count - steps) % check->count];
        if (!line->after && line->damage != TB_LINE_ADDED &&
            line->seq + 1 == check->lines[successor].seq &&
            (line->chain_link.is_present || (steps == 1 && successor > 0)))
            return line;
    }
    return NULL;
}

/* Handles each line whose `prev` matches no line. If the line with the previous seq is in the file,
 * that line was changed. If not, it was removed. */
static void find_changed(tb_log_check_t *check) {
    for (size_t i = 0; i < check->count; i++) {
        const tb_checked_line_t *successor = &check->lines[i];
        if (!successor->chain_link.is_present || successor->before ||
            successor->damage == TB_LINE_ADDED)
            continue;
        tb_checked_line_t *line = find_predecessor(check, i);
        if (!line || is_mistyped(&successor->chain_link.prev, &line->hash))
            continue;
        mark_damaged(line, TB_LINE_CHANGED,
                     tb_pool_printf(check->pool,
                                    "was changed: line %" PRIu64 " names another hash for it",
                                    successor->number)
                         .ptr);
    }
}

/* A line was added later if it is not in the chain, and the chain leads from a line above it to a
 * line below it. */
static void find_added(tb_log_check_t *check) {
    const tb_checked_line_t *last = NULL;
    for (size_t i = 0; i < check->count; i++) {
        tb_checked_line_t *line = &check->lines[i];
        const bool in_chain = line->after || (line->before && line->before->after == line);
        if (in_chain && line->chain_link.is_present)
            last = line;
        else if (!in_chain && last && last->after && last->after > line)
            mark_damaged(line, TB_LINE_ADDED, "was added later: the hash chain passes over it");
    }
}

static void find_damage(tb_log_check_t *check) {
    if (check->count == 0)
        return;
    link_lines(check);
    find_changed(check);
    find_added(check);
}

bool tb_log_check_run(tb_log_check_t *check, int fd, const char *path, tb_err_t *err) {
    check->pool = tb_pool_new();
    const bool ok = read_lines(check, fd, path, err);
    if (ok)
        find_damage(check);
    return ok;
}

bool tb_log_check_view(tb_log_check_t *check, tb_log_view_t *view, uint64_t sure_lines,
                       tb_err_t *err) {
    check->pool = tb_pool_new();
    const bool ok = read_view(check, view, sure_lines, err);
    if (ok)
        find_damage(check);
    return ok;
}

const char *tb_log_check_problem(const tb_log_check_t *check, size_t index) {
    const tb_checked_line_t *line = &check->lines[index];
    if (line->damage != TB_LINE_INTACT)
        return line->cause;
    if (line->follows || (index > 0 && line[-1].damage != TB_LINE_INTACT))
        return NULL;
    if (index == 0)
        return "does not start the hash chain: lines before it were removed or moved";
    return tb_pool_printf(check->pool,
                          "does not follow line %" PRIu64 ": lines were removed or moved",
                          line[-1].number)
        .ptr;
}

void tb_log_check_free(tb_log_check_t *check) {
    tb_pool_free(check->pool);
    free(check->lines);
}
