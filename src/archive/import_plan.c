#include "archive/import_plan.h"

#include "history/files.h"

#include <errno.h>
#include <stdio.h>

#define COMPARE_STEP ((off_t)(256 * TB_KIB))
#define START_SIZE                                                                                 \
    256 /* Of a log's first line: its time, and enough to tell it from another's.                  \
         */

typedef struct {
    tb_import_plan_t *plan;
    const tb_reader_t *archive, *history;
    bool restores_erased;
    tb_summary_t known;   /* From the history's checkpoints. */
    tb_summary_t origins; /* From those that came with its earlier imports. */
    tb_summary_t offered; /* From the archive's. */
    tb_buf_t oldest;
} planning_t;

static bool compare_views(tb_log_view_t *theirs, tb_log_view_t *ours, tb_plan_status_t *status,
                          tb_err_t *err) {
    const off_t their_size = tb_log_view_size(theirs), our_size = tb_log_view_size(ours);
    const off_t common = their_size < our_size ? their_size : our_size;
    *status = their_size == our_size  ? TB_PLAN_SAME
              : their_size < our_size ? TB_PLAN_GONE_ON
                                      : TB_PLAN_SHORTER;
    tb_buf_t a = {0}, b = {0};
    bool ok = true;
    for (off_t at = 0; ok && at < common && *status != TB_PLAN_DIFFERENT; at += COMPARE_STEP) {
        const size_t len = (size_t)(common - at < COMPARE_STEP ? common - at : COMPARE_STEP);
        a.len = b.len = 0;
        ok = tb_log_view_read(theirs, at, len, &a, err) && tb_log_view_read(ours, at, len, &b, err);
        if (!tb_str_eq(tb_buf_str(&a), tb_buf_str(&b)))
            *status = TB_PLAN_DIFFERENT;
    }
    tb_buf_free(&a);
    tb_buf_free(&b);
    return ok;
}

bool tb_import_compare(const tb_reader_t *archive, const tb_reader_t *history, const char *name,
                       tb_plan_status_t *status, off_t *size, tb_err_t *err) {
    tb_log_view_t *theirs = tb_reader_open_file(archive, name, err);
    if (!theirs)
        return false;
    *size = tb_log_view_size(theirs);
    *status = TB_PLAN_NEW;
    tb_log_view_t *ours = tb_reader_open_file(history, name, err);
    const bool ok = ours ? compare_views(theirs, ours, status, err) : errno == ENOENT;
    tb_log_view_close(theirs);
    tb_log_view_close(ours);
    return ok;
}

static bool has_file(const tb_reader_t *reader, const char *name) {
    tb_log_view_t *view = tb_reader_open_file(reader, name, &(tb_err_t){0});
    tb_log_view_close(view);
    return view || errno != ENOENT;
}

/* Our lines start with their time, so the smallest is the earliest. */
static bool note_first_line(planning_t *planning, const char *name, tb_err_t *err) {
    tb_log_view_t *view = tb_reader_open_file(planning->archive, name, err);
    tb_line_t line;
    if (!view)
        return false;
    if (tb_log_view_next_line(view, &line, err) && tb_str_starts(line.text, "{\"ts\"")) {
        char start[START_SIZE];
        tb_str_copy(start, sizeof start, line.text);
        if (planning->oldest.len == 0 || strcmp(start, planning->oldest.data) < 0) {
            planning->oldest.len = 0;
            tb_buf_add(&planning->oldest, (tb_str_t){start, strlen(start) + 1});
            planning->plan->oldest_line = tb_sha256(line.text);
        }
    }
    tb_log_view_close(view);
    return true;
}

static bool was_erased(const planning_t *planning, const char *log) {
    const tb_log_summary_t *here = tb_summary_find(&planning->known, log);
    const tb_log_summary_t *there = tb_summary_find(&planning->origins, log);
    const tb_log_summary_t *offered = tb_summary_find(&planning->offered, log);
    /* An archive that knows of the origin's erasure has a later conversation of that name. */
    return here ? here->was_erased
                : there && there->was_erased && !(offered && offered->was_erased);
}

/* The first file that the archive has of a conversation decides for all of them. */
static bool plan_file(planning_t *planning, tb_planned_t *planned, const char *name, bool is_first,
                      tb_err_t *err) {
    tb_import_plan_t *plan = planning->plan;
    tb_plan_status_t status;
    off_t size;
    if (!tb_import_compare(planning->archive, planning->history, name, &status, &size, err))
        return false;
    if (is_first) {
        char main_log[TB_FILE_PATH_SIZE];
        tb_file_of_log(main_log, planned->id);
        planned->status = status;
        if (status == TB_PLAN_NEW && has_file(planning->history, main_log))
            planned->status = TB_PLAN_DIFFERENT;
        else if (status == TB_PLAN_NEW && !planning->restores_erased &&
                 was_erased(planning, planned->id))
            planned->status = TB_PLAN_ERASED;
        plan->has_erased |= planned->status == TB_PLAN_ERASED;
        const tb_log_summary_t *known = tb_summary_find(&planning->known, planned->id);
        plan->is_own |= status != TB_PLAN_NEW && status != TB_PLAN_DIFFERENT && size > 0 &&
                        !(known && known->was_imported);
        if (!note_first_line(planning, name, err))
            return false;
    }
    if (status == TB_PLAN_NEW && planned->status <= TB_PLAN_SAME) {
        planned->files[planned->file_count++] = tb_pool_copy(plan->pool, tb_str(name)).ptr;
        plan->files++;
        plan->bytes += (uint64_t)size;
    }
    return true;
}

static bool plan_conversation(planning_t *planning, tb_planned_t *planned, tb_err_t *err) {
    static const char *const logs[] = {"", TB_ROUTER_SUFFIX};
    static const char *const suffixes[] = {"", TB_TORN_SUFFIX, TB_DAMAGED_SUFFIX};
    bool is_first = true;
    for (size_t i = 0; i < TB_CONVERSATION_FILES_MAX; i++) {
        char log[TB_LOG_NAME_SIZE], path[TB_FILE_PATH_SIZE], name[PATH_MAX];
        snprintf(log, sizeof log, "%s%s", planned->id, logs[i % TB_COUNT(logs)]);
        tb_file_of_log(path, log);
        snprintf(name, sizeof name, "%s%s", path, suffixes[i / TB_COUNT(logs)]);
        if (!has_file(planning->archive, name))
            continue;
        if (!plan_file(planning, planned, name, is_first, err))
            return false;
        is_first = false;
    }
    return true;
}

static bool read_origins(planning_t *planning, tb_err_t *err) {
    tb_log_listing_t *listing = tb_reader_list(planning->history);
    char name[PATH_MAX], log[TB_LOG_NAME_SIZE];
    bool ok = true;
    for (tb_listed_t got;
         ok && (got = tb_log_listing_next_file(listing, name, err)) != TB_LISTED_END;) {
        ok = got != TB_LISTED_FAILURE;
        if (ok && tb_file_kind(tb_str(name), log) == TB_FILE_IMPORTED_CHECKPOINTS) {
            planning->origins.size = 0;
            ok = tb_summary_read_file(&planning->origins, planning->history, name, err);
        }
    }
    tb_log_listing_close(listing);
    return ok;
}

static bool plan_conversations(planning_t *planning, tb_err_t *err) {
    tb_log_listing_t *listing = tb_reader_list(planning->archive);
    tb_map_t by_id = {0};
    tb_planned_t **end = &planning->plan->first;
    char name[PATH_MAX], log[TB_LOG_NAME_SIZE], id[TB_CONVERSATION_SIZE];
    bool ok = true;
    while (ok && tb_log_listing_next_file(listing, name, err) == TB_LISTED_LOG) {
        tb_file_kind(tb_str(name), log);
        tb_str_copy(id, sizeof id, tb_conversation_of_log(log));
        if (!id[0] || tb_map_get(&by_id, id))
            continue;
        tb_planned_t *planned = *end = TB_NEW(planning->plan->pool, tb_planned_t, 1);
        end = &planned->next;
        memcpy(planned->id, id, sizeof id);
        tb_map_add(&by_id, planned);
        ok = plan_conversation(planning, planned, err);
    }
    tb_map_clear(&by_id);
    tb_log_listing_close(listing);
    return ok;
}

bool tb_import_plan_make(tb_import_plan_t *plan, const tb_reader_t *archive,
                         const tb_reader_t *history, bool restores_erased, tb_err_t *err) {
    plan->pool = tb_pool_new();
    planning_t planning = {plan, archive, history, .restores_erased = restores_erased};
    const bool ok =
        tb_summary_read_file(&planning.known, history, TB_CHECKPOINTS_FILE, err) &&
        tb_summary_read_file(&planning.offered, archive,
                             has_file(archive, TB_CHECKPOINTS_FILE) ? TB_CHECKPOINTS_FILE
                                                                    : TB_CHECKPOINTS_EXTRACT_FILE,
                             err) &&
        read_origins(&planning, err) && plan_conversations(&planning, err);
    tb_summary_free(&planning.known);
    tb_summary_free(&planning.origins);
    tb_summary_free(&planning.offered);
    tb_buf_free(&planning.oldest);
    return ok;
}

void tb_import_plan_free(tb_import_plan_t *plan) {
    tb_pool_free(plan->pool);
}
