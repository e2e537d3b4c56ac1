/* Reads a parsed configuration file into structs. A table describes the settings, and each row of a
 * table is called a directive. */
#pragma once

#include "conf/file.h"
#include "conf/value.h"

typedef struct tb_directive tb_directive_t;

/* Checks a setting and stores its value in `field`. An error has the cause and the remedy; the
 * caller adds the file and the line. */
typedef bool tb_directive_parse_t(const tb_conf_file_t *file, const tb_directive_t *row,
                                  const config_setting_t *setting, void *field, tb_err_t *err);

struct tb_directive {
    const char *name; /* Includes the group, as in "grpc.listen". NULL ends a table. */
    /* NULL for the lists of models, channels and clients, which are read apart. */
    tb_directive_parse_t *parse;
    size_t offset, size;
    const char *initial; /* The default value, in the file's syntax. NULL leaves the field zero. */
    double min, max;
    const char *const *choices;
    tb_value_kind_t kind; /* Of a text. */
    bool needs_restart;
};

tb_directive_parse_t tb_directive_text;          /* char[] */
tb_directive_parse_t tb_directive_path;          /* char[], made absolute */
tb_directive_parse_t tb_directive_address;       /* char[] */
tb_directive_parse_t tb_directive_seconds;       /* tb_ms_t */
tb_directive_parse_t tb_directive_count;         /* uint32_t or uint64_t */
tb_directive_parse_t tb_directive_choice;        /* an enum */
tb_directive_parse_t tb_directive_flag;          /* bool */
tb_directive_parse_t tb_directive_globs;         /* tb_globs_t */
tb_directive_parse_t tb_directive_allow_list;    /* tb_allow_list_t */
tb_directive_parse_t tb_directive_limit;         /* tb_limit_t, of a whole number */
tb_directive_parse_t tb_directive_money_limit;   /* tb_limit_t, of dollars */
tb_directive_parse_t tb_directive_glob_limit;    /* tb_glob_limit_t */
tb_directive_parse_t tb_directive_token_hashes;  /* tb_token_hashes_t */
tb_directive_parse_t tb_directive_postgres_file; /* As a path, but no connection string */
tb_directive_parse_t tb_directive_extra;         /* char[], as JSON; see conf/extra.h */
tb_directive_parse_t tb_directive_prices;        /* tb_prices_t */
tb_directive_parse_t tb_directive_pod; /* no field: warns that the setting is only for pods */

/* Finds a setting in `group` by a name such as "grpc.listen". Returns NULL if it is absent. */
const config_setting_t *tb_directive_find(const config_setting_t *group, const char *name);
/* The same from the top of the file. */
const config_setting_t *tb_conf_find(const tb_conf_file_t *file, const char *name);
/* Fills one row's field of `target` from `group`, or with its default. */
bool tb_directive_read(const tb_conf_file_t *file, const tb_directive_t *row,
                       const config_setting_t *group, void *target, tb_err_t *err);
/* Reads every row of `table`. A setting that has no row is an error. */
bool tb_directives_read(const tb_conf_file_t *file, const tb_directive_t *table,
                        const config_setting_t *group, void *target, tb_err_t *err);
