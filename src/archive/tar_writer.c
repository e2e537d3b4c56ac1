#include "archive/tar_writer.h"

#include "core/file.h"

#include <archive.h>
#include <archive_entry.h>
#include <errno.h>
#include <stdlib.h>

#define STEP (256 * TB_KIB)

struct tb_tar_writer {
    struct archive *tar;
    int fd;
    bool is_closing; /* Nothing more is written. */
    tb_buf_t piece;
};

static la_ssize_t write_output(struct archive *tar, void *ctx, const void *bytes, size_t len) {
    const tb_tar_writer_t *writer = ctx;
    if (!writer->is_closing && tb_write_all(writer->fd, (tb_str_t){bytes, len}))
        return (la_ssize_t)len;
    archive_set_error(tar, errno, "%s", strerror(errno));
    return -1;
}

static bool fail_write(const tb_tar_writer_t *writer, tb_err_t *err) {
    return tb_fail(err, "cannot write the archive: %s; check where the output goes",
                   archive_error_string(writer->tar));
}

tb_tar_writer_t *tb_tar_writer_open(int fd, tb_err_t *err) {
    tb_tar_writer_t *writer = tb_alloc(sizeof *writer);
    *writer = (tb_tar_writer_t){archive_write_new(), .fd = fd};
    /* Plain ustar, with a pax header only for a long name or a huge file. */
    if (archive_write_set_format_pax_restricted(writer->tar) == ARCHIVE_OK &&
        archive_write_open(writer->tar, writer, NULL, write_output, NULL) == ARCHIVE_OK)
        return writer;
    fail_write(writer, err);
    tb_tar_writer_close(writer);
    return NULL;
}

void tb_tar_writer_close(tb_tar_writer_t *writer) {
    writer->is_closing = true;
    archive_write_free(writer->tar);
    tb_buf_free(&writer->piece);
    free(writer);
}

bool tb_tar_begin_file(tb_tar_writer_t *writer, const char *path, off_t size, tb_ms_t changed,
                       tb_err_t *err) {
    struct archive_entry *entry = archive_entry_new();
    archive_entry_set_pathname(entry, path);
    archive_entry_set_mode(entry, AE_IFREG | 0600);
    archive_entry_set_size(entry, size);
    archive_entry_set_mtime(entry, changed / TB_SECOND, 0);
    const bool ok = archive_write_header(writer->tar, entry) == ARCHIVE_OK;
    archive_entry_free(entry);
    return ok || fail_write(writer, err);
}

bool tb_tar_write(tb_tar_writer_t *writer, tb_str_t bytes, tb_err_t *err) {
    return bytes.len == 0 ||
           archive_write_data(writer->tar, bytes.ptr, bytes.len) == (la_ssize_t)bytes.len ||
           fail_write(writer, err);
}

bool tb_tar_add_view(tb_tar_writer_t *writer, const char *path, tb_log_view_t *view, off_t size,
                     tb_err_t *err) {
    if (!tb_tar_begin_file(writer, path, size, tb_log_view_changed(view), err))
        return false;
    for (off_t done = 0; done < size; done += (off_t)writer->piece.len) {
        const size_t len = size - done < (off_t)STEP ? (size_t)(size - done) : STEP;
        writer->piece.len = 0;
        if (!tb_log_view_read(view, done, len, &writer->piece, err) ||
            !tb_tar_write(writer, tb_buf_str(&writer->piece), err))
            return false;
    }
    return true;
}

bool tb_tar_finish(tb_tar_writer_t *writer, tb_err_t *err) {
    return archive_write_close(writer->tar) == ARCHIVE_OK || fail_write(writer, err);
}
