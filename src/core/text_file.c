#include "core/text_file.h"

#include "core/file.h"
#include "core/utf8.h"

bool tb_text_file_read(const char *path, size_t max, tb_buf_t *out, tb_err_t *err) {
    return tb_file_read(path, max, out, err) && tb_text_from_bytes(path, out, err);
}

bool tb_text_from_bytes(const char *name, tb_buf_t *out, tb_err_t *err) {
    tb_buf_reserve(out, 1);
    const bool ok = tb_utf8_from_file(name, out->data, &out->len, err);
    out->data[out->len] = '\0';
    return ok;
}
