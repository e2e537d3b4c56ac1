/* The parts of a history that have tables of their own, shown as the files that an archive has. */
#include "history/files.h"
#include "store/postgres/reader_parts.h"
#include "store/postgres/state_files.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

const tb_pg_text_part_t tb_pg_text_parts[] = {
    {TB_SPENDING_FILE, tb_pg_state_export_spending},
    {TB_SPENDING_ORIGIN_FILE, tb_pg_state_export_spending_origin},
    {TB_BUDGETS_FILE, tb_pg_state_export_budgets},
    {TB_PAUSES_FILE, tb_pg_state_export_pauses},
    {TB_INBOX_FILE, tb_pg_state_export_inbox},
    {0},
};

typedef struct {
    tb_log_view_t view;
    tb_buf_t text;
    char place[TB_PATH_SIZE + TB_FILE_PATH_SIZE];
} text_t;

static bool read_bytes(tb_log_view_t *view, off_t offset, size_t len, tb_buf_t *out,
                       tb_err_t *err) {
    const text_t *text = (const text_t *)view;
    errno = ENODATA;
    if (offset < 0 || offset + (off_t)len > view->size)
        return tb_fail(err, "%s has only %zu bytes", text->place, text->text.len);
    tb_buf_add(out, (tb_str_t){text->text.data + offset, len});
    return true;
}

static bool read_for_lines(void *ctx, off_t offset, tb_buf_t *out, tb_err_t *err) {
    tb_log_view_t *view = ctx;
    return offset >= view->size ||
           read_bytes(view, offset, (size_t)(view->size - offset), out, err);
}

static tb_view_change_t refresh(tb_log_view_t *view) {
    (void)view;
    return TB_VIEW_SAME;
}

static void close_view(tb_log_view_t *view) {
    tb_buf_free(&((text_t *)view)->text);
    free(view);
}

tb_log_view_t *tb_pg_text_open(const tb_reader_t *reader, const tb_pg_text_part_t *part,
                               tb_err_t *err) {
    static const tb_view_kind_t kind = {read_bytes, refresh, .close = close_view};
    text_t *text = tb_alloc(sizeof *text);
    snprintf(text->place, sizeof text->place, "%s/%s", reader->place, part->name);
    tb_pg_t *pg = tb_pg_reader_begin(reader, err);
    const bool ok = tb_pg_reader_end(reader, pg && part->put(pg, &text->text, err), err);
    text->view =
        (tb_log_view_t){&kind,
                        {.path = text->place, .source = read_for_lines, .source_ctx = text},
                        (off_t)text->text.len,
                        tb_clock_utc()};
    if (ok && text->text.len > 0)
        return &text->view;
    if (ok) {
        tb_err_set(err, "there is no %s", text->place);
        errno = ENOENT;
    }
    tb_log_view_close(&text->view);
    return NULL;
}
