/* Reads history.postgres_file. The string alone decides how to connect: libpq's PG* variables and
 * its files in the home directory are not used, so a command connects just as the workers do. No
 * error quotes the string. */
#pragma once

#include "conf/conf.h"

#include <libpq-fe.h>

#define TB_PG_OPTIONS_MAX 96
#define TB_PG_NAMED_FILES 5

typedef struct {
    /* For PQconnectdbParams. */
    const char *keywords[TB_PG_OPTIONS_MAX + 1], *values[TB_PG_OPTIONS_MAX + 1];
    char files[TB_PG_NAMED_FILES][TB_PATH_SIZE]; /* Those that libpq will read. Some are empty. */
    bool uses_unix_socket;
    PQconninfoOption *parsed;
} tb_pg_string_t;

/* The caller frees `string`, also after a failure. */
bool tb_pg_string_read(const char *postgres_file, tb_pg_string_t *string, tb_err_t *err);
/* Keeps both pointers. */
void tb_pg_string_set_default(tb_pg_string_t *string, const char *keyword, const char *value);
void tb_pg_string_free(tb_pg_string_t *string);
bool tb_pg_string_check(const char *postgres_file, tb_err_t *err); /* Connects to nothing. */
