#include "core/err.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

void tb_err_set(tb_err_t *err, const char *format, ...) {
    tb_err_t next;
    va_list args;
    va_start(args, format);
    vsnprintf(next.text, sizeof next.text, format, args);
    va_end(args);
    *err = next;
}

void tb_err_set_errno(tb_err_t *err, const char *format, ...) {
    const int cause = errno;
    tb_err_t place;
    va_list args;
    va_start(args, format);
    vsnprintf(place.text, sizeof place.text, format, args);
    va_end(args);
    tb_err_set(err, "%s: %s", place.text, strerror(cause));
    errno = cause;
}
