/* An error on its way up to the code that decides what happens next. */
#pragma once

#include "core/mem.h"

#include <stdbool.h>

typedef struct {
    char text[1024];
} tb_err_t;

/* These fill `err`. An argument may be `err->text` itself, to add the place to a cause. */
TB_PRINTF(2) void tb_err_set(tb_err_t *err, const char *format, ...);
/* Appends ": " and the text for errno, which it leaves unchanged. */
TB_PRINTF(2) void tb_err_set_errno(tb_err_t *err, const char *format, ...);

static inline bool tb_false(void) {
    return false;
}

/* The same, for `return tb_fail(...)`. Macros, so that compilers see that they are false. */
#define tb_fail(...) (tb_err_set(__VA_ARGS__), tb_false())
#define tb_fail_errno(...) (tb_err_set_errno(__VA_ARGS__), tb_false())
