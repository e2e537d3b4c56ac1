/* Reads a libconfig file into structs, by tables in which each setting is one row. */
#pragma once

#include "conf/file.h"

typedef struct tb_directive tb_directive_t;

/* Checks a setting and stores it in `field`. `err` gets the cause and remedy, without the place. */
typedef bool tb_directive_parse_t(const tb_conf_file_t *file, const tb_directive_t *row,
                                  const config_setting_t *setting, void *field, tb_err_t *err);

struct tb_directive {
    const char *name; /* With its group, as in "grpc.listen". NULL ends a table. */
    /* NULL for a list, which the table's owner reads. */
    tb_directive_parse_t *parse;
    size_t offset, size;
    const char *initial; /* In the file's own syntax. Absent: zero. */
    double min, max;
    const char *const *choices;
    bool needs_restart;
};

tb_directive_parse_t tb_directive_text;    /* char[] */
tb_directive_parse_t tb_directive_path;    /* char[], made absolute */
tb_directive_parse_t tb_directive_address; /* char[] */
tb_directive_parse_t tb_directive_seconds; /* tb_ms_t */
tb_directive_parse_t tb_directive_count;   /* uint32_t or uint64_t */
tb_directive_parse_t tb_directive_choice;  /* an enum */
tb_directive_parse_t tb_directive_people;  /* tb_people_t */
tb_directive_parse_t tb_directive_extra;   /* char[], of JSON; see conf/extra.h */
tb_directive_parse_t tb_directive_pod;     /* nothing: it warns that only a pod has this */

/* The setting that a row's name stands for, or NULL. */
const config_setting_t *tb_directive_find(const config_setting_t *group, const char *name);
/* Fills one row's field of `target` from `group`, or with its default. */
bool tb_directive_read(const tb_conf_file_t *file, const tb_directive_t *row,
                       const config_setting_t *group, void *target, tb_err_t *err);
/* Does so for every row, and refuses settings that have none. */
bool tb_directives_read(const tb_conf_file_t *file, const tb_directive_t *table,
                        const config_setting_t *group, void *target, tb_err_t *err);
