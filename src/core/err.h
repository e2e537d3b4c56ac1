/* An error message. It is passed up to the code that decides what happens next. */
#pragma once

#include "core/mem.h"

#include <stdbool.h>

typedef struct {
    char text[1024];
} tb_err_t;

/* These fill `err`. An argument may be `err->text` itself, so a caller can add context to an
 * error. */
TB_PRINTF(2) void tb_err_set(tb_err_t *err, const char *format, ...);
/* Also appends ": " and the text for errno. Does not change errno. */
TB_PRINTF(2) void tb_err_set_errno(tb_err_t *err, const char *format, ...);

static inline bool tb_false(void) {
    return false;
}

/* Fill `err` and give false, for `return tb_fail(...)`. They are macros, so that compilers and
 * analyzers can see the false. */
#define tb_fail(...) (tb_err_set(__VA_ARGS__), tb_false())
#define tb_fail_errno(...) (tb_err_set_errno(__VA_ARGS__), tb_false())
