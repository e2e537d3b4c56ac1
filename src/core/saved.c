#include "core/saved.h"

#include "core/file.h"

#include <errno.h>
#include <string.h>

bool tb_saved_read_text(const char *path, size_t max, tb_buf_t *out, tb_err_t *err) {
    return tb_file_read(path, max, out, err) && tb_saved_mend_text(path, out, err);
}

bool tb_saved_mend_text(const char *name, tb_buf_t *out, tb_err_t *err) {
    tb_buf_consume(out, out->len - tb_str_skip_bom(tb_buf_str(out)).len);
    *tb_buf_reserve(out, 1) = '\0';
    if (strlen(out->data) != out->len) {
        errno = EILSEQ;
        return tb_fail(err, "%s holds NUL bytes, as UTF-16 does; save it as UTF-8", name);
    }
    for (char *cr = out->data; (cr = strchr(cr, '\r')); cr++)
        if (cr[1] != '\n')
            *cr = '\n';
    return true;
}
