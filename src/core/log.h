/* The process log: one line on stderr for each event. log_output.h has the way there. */
#pragma once

#include "core/mem.h"

typedef enum { TB_ERROR, TB_WARN, TB_INFO, TB_DEBUG } tb_level_t;

typedef enum { TB_LOG_TEXT, TB_LOG_JSON } tb_log_format_t;

/* Both end with NULL. */
extern const char *const tb_level_names[];
extern const char *const tb_log_format_names[];

void tb_log_set_name(const char *name); /* Keeps the pointer. */
void tb_log_set_level(tb_level_t level);
/* Control characters are escaped, so no argument can forge a line or drive a terminal. */
TB_PRINTF(2) void tb_log(tb_level_t level, const char *format, ...);
/* For a line about the log itself, which log_level must not hide. */
TB_PRINTF(2) void tb_log_at_any_level(tb_level_t level, const char *format, ...);
/* Logs an error and exits, when the process cannot continue. Never call it for bad input. */
TB_PRINTF(1) _Noreturn void tb_die(const char *format, ...);
