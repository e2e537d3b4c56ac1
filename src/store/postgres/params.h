/* The parameters of a statement, $1 and onwards, in PostgreSQL's binary form. Text and bytes are
 * borrowed, so they must last until the statement has run.
 *
 *   int: bigint    bool: boolean    text: text (UTF-8 without NUL)    bytes: bytea */
#pragma once

#include "core/buf.h"

#include <stdint.h>

#define TB_PG_PARAMS_MAX 40

/* The numbers are PostgreSQL's own, from pg_type. */
typedef enum { TB_PG_BOOL = 16, TB_PG_BYTES = 17, TB_PG_INT = 20, TB_PG_TEXT = 25 } tb_pg_type_t;

/* Starts as {0}, and needs no freeing. It points into itself, so it cannot be copied. */
typedef struct {
    int count;
    unsigned types[TB_PG_PARAMS_MAX];
    const char *values[TB_PG_PARAMS_MAX];
    int lengths[TB_PG_PARAMS_MAX];
    uint64_t numbers[TB_PG_PARAMS_MAX];
} tb_pg_params_t;

/* An array of one dimension. Starts as {.type = TB_PG_INT}, for example. It copies its elements. */
typedef struct {
    tb_pg_type_t type;
    size_t count;
    tb_buf_t encoded;
} tb_pg_array_t;

void tb_pg_add_int(tb_pg_params_t *params, int64_t value);
void tb_pg_add_bool(tb_pg_params_t *params, bool value);
void tb_pg_add_text(tb_pg_params_t *params, tb_str_t value);
void tb_pg_add_bytes(tb_pg_params_t *params, tb_str_t value);
/* The server infers its type, so write a cast such as $1::bigint. */
void tb_pg_add_null(tb_pg_params_t *params);
/* The array must not change until the statement has run. */
void tb_pg_add_array(tb_pg_params_t *params, tb_pg_array_t *array);

void tb_pg_array_add_int(tb_pg_array_t *array, int64_t value);
void tb_pg_array_add_bool(tb_pg_array_t *array, bool value);
void tb_pg_array_add_text(tb_pg_array_t *array, tb_str_t value);
void tb_pg_array_add_bytes(tb_pg_array_t *array, tb_str_t value);
void tb_pg_array_add_null(tb_pg_array_t *array);
void tb_pg_array_free(tb_pg_array_t *array); /* Leaves it empty and usable. */
