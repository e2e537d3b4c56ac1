#include "store/check.h"

#include "core/map.h"
#include "history/line_reader.h"
#include "history/record.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

static void blame(tb_checked_line_t *line, tb_line_damage_t flaw, const char *cause) {
    if (line->flaw != TB_LINE_INTACT)
        return;
    line->flaw = flaw;
    line->cause = cause;
}

static bool add_line(tb_log_check_t *audit, const tb_line_t *line, tb_chain_t *chain,
                     tb_err_t *err) {
    audit->lines = tb_grow(audit->lines, audit->count, &audit->capacity, sizeof *audit->lines);
    tb_checked_line_t *audited = &audit->lines[audit->count++];
    *audited = (tb_checked_line_t){.number = line->number,
                                   .offset = line->offset + (line->text.ptr - line->raw.ptr),
                                   .len = line->text.len,
                                   .seal = tb_chain_link_find(line->text),
                                   .follows = tb_chain_follow(chain, line->text)};
    audited->hash = chain->hash;
    audited->seq = chain->seq;
    const tb_record_t *record = tb_record_decode(line->text, err);
    if (!record && tb_record_is_later(line->text))
        return false;
    if (!record)
        blame(audited, TB_LINE_UNREADABLE, tb_pool_copy(audit->pool, tb_str(err->text)).ptr);
    tb_record_free(record);
    return true;
}

static bool read_lines(tb_log_check_t *audit, int fd, const char *path, tb_err_t *err) {
    tb_line_reader_t reader = {.fd = fd, .path = path};
    tb_chain_t chain = tb_chain_start();
    tb_line_t line;
    bool ok;
    while ((ok = tb_line_reader_next(&reader, &line, err)) && line.raw.len > 0) {
        if (!line.is_blank && !add_line(audit, &line, &chain, err)) {
            ok = tb_fail(err, "%s:%" PRIu64 ": %s", path, line.number, err->text);
            break;
        }
    }
    tb_line_reader_free(&reader);
    return ok;
}

static void link_lines(tb_log_check_t *audit) {
    tb_map_t by_hash = {0};
    tb_checked_line_t *const end = audit->lines + audit->count;
    for (tb_checked_line_t *line = audit->lines; line < end; line++) {
        const tb_checked_line_t *twin = tb_map_get(&by_hash, line->hash.hex);
        if (twin && line->seal.is_present)
            blame(line, TB_LINE_ADDED,
                  tb_pool_printf(audit->pool, "a repeat of line %" PRIu64, twin->number).ptr);
        tb_map_add(&by_hash, line);
    }
    /* Backwards, so that of two lines that follow one, it is known which the chain goes on from. */
    for (tb_checked_line_t *line = end; line-- > audit->lines;) {
        if (!line->seal.is_present || line->flaw == TB_LINE_ADDED)
            continue;
        const bool above = line->follows && line > audit->lines && line[-1].flaw != TB_LINE_ADDED;
        line->before = above ? line - 1 : tb_map_get(&by_hash, line->seal.prev.hex);
        if (line->before && (!line->before->after || line->after))
            line->before->after = line;
        if (line->before && line->before->seal.is_present)
            line->seq = line->before->seal.seq + 1;
        else if (line->follows && line == audit->lines)
            line->seq = 1;
    }
    tb_map_clear(&by_hash);
}

/* Two hashes that differ by chance agree in about 4 of their 64 places. */
static bool is_mistyped(const tb_hash_t *named, const tb_hash_t *hash) {
    size_t same = 0;
    for (size_t i = 0; named->hex[i]; i++)
        same += named->hex[i] == hash->hex[i];
    return same >= 32 || strlen(named->hex) != strlen(hash->hex);
}

/* Looks upwards first. A line with no seal has its seq only from its place, so it must be next. */
static tb_checked_line_t *find_suspect(const tb_log_check_t *audit, size_t witness) {
    for (size_t steps = 1; steps < audit->count; steps++) {
        tb_checked_line_t *line = &audit->lines[(witness + audit->count - steps) % audit->count];
        if (!line->after && line->flaw != TB_LINE_ADDED &&
            line->seq + 1 == audit->lines[witness].seq &&
            (line->seal.is_present || (steps == 1 && witness > 0)))
            return line;
    }
    return NULL;
}

/* A line names a hash that no line has. If the line with the seq before it is there, that one was
 * changed; if not, it was removed. */
static void find_changed(tb_log_check_t *audit) {
    for (size_t i = 0; i < audit->count; i++) {
        const tb_checked_line_t *witness = &audit->lines[i];
        if (!witness->seal.is_present || witness->before || witness->flaw == TB_LINE_ADDED)
            continue;
        tb_checked_line_t *line = find_suspect(audit, i);
        if (!line || is_mistyped(&witness->seal.prev, &line->hash))
            continue;
        blame(line, TB_LINE_CHANGED,
              tb_pool_printf(audit->pool, "was changed: line %" PRIu64 " names another hash for it",
                             witness->number)
                  .ptr);
    }
}

/* The chain passes over such a line. */
static void find_added(tb_log_check_t *audit) {
    const tb_checked_line_t *last = NULL;
    for (size_t i = 0; i < audit->count; i++) {
        tb_checked_line_t *line = &audit->lines[i];
        const bool in_chain = line->after || (line->before && line->before->after == line);
        if (in_chain && line->seal.is_present)
            last = line;
        else if (!in_chain && last && last->after && last->after > line)
            blame(line, TB_LINE_ADDED, "was added later: the hash chain passes over it");
    }
}

bool tb_log_check_run(tb_log_check_t *audit, int fd, const char *path, tb_err_t *err) {
    audit->pool = tb_pool_new();
    if (!read_lines(audit, fd, path, err))
        return false;
    if (audit->count == 0)
        return true;
    link_lines(audit);
    find_changed(audit);
    find_added(audit);
    return true;
}

const char *tb_log_check_problem(const tb_log_check_t *audit, size_t index) {
    const tb_checked_line_t *line = &audit->lines[index];
    if (line->flaw != TB_LINE_INTACT)
        return line->cause;
    if (line->follows || (index > 0 && line[-1].flaw != TB_LINE_INTACT))
        return NULL;
    if (index == 0)
        return "does not start the hash chain: lines before it were removed or moved";
    return tb_pool_printf(audit->pool,
                          "does not follow line %" PRIu64 ": lines were removed or moved",
                          line[-1].number)
        .ptr;
}

void tb_log_check_free(tb_log_check_t *audit) {
    tb_pool_free(audit->pool);
    free(audit->lines);
}
