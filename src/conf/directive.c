#include "conf/directive.h"

#include "core/str.h"

#include <ctype.h>
#include <stdio.h>
#include <string.h>

#define NAME_SIZE 128

/* The Levenshtein distance: how many letters must be added, removed or changed to turn `a` into
 * `b`. */
static size_t edit_distance(const char *a, const char *b) {
    size_t row[NAME_SIZE + 1];
    const size_t len = strnlen(b, NAME_SIZE);
    for (size_t j = 0; j <= len; j++)
        row[j] = j;
    for (; *a; a++) {
        size_t diagonal = row[0]++;
        for (size_t j = 1; j <= len; j++) {
            const size_t gap = (row[j] < row[j - 1] ? row[j] : row[j - 1]) + 1;
            const size_t change = diagonal + (tolower((unsigned char)*a) != b[j - 1]);
            diagonal = row[j];
            row[j] = gap < change ? gap : change;
        }
    }
    return row[len];
}

static void describe_unknown(const tb_directive_t *table, const char *name, tb_err_t *err) {
    const char *nearest = NULL;
    size_t least_distance = 4;
    for (const tb_directive_t *row = table; row->name; row++) {
        const char *dot = strchr(row->name, '.');
        const size_t found = dot && strcmp(dot + 1, name) == 0 ? 0 : edit_distance(name, row->name);
        if (found < least_distance) {
            least_distance = found;
            nearest = row->name;
        }
    }
    if (nearest)
        tb_err_set(err, "unknown setting \"%s\"; change it to \"%s\"", name, nearest);
    else
        tb_err_set(err, "unknown setting \"%s\"; remove it, or see tightbeam.conf(5)", name);
}

/* True if some row's name is `name` followed by `next`. Pass NUL to find a setting, or a dot to
 * find a group. */
static bool has_row(const tb_directive_t *table, const char *name, char next) {
    for (const tb_directive_t *row = table; row->name; row++)
        if (tb_str_starts(tb_str(row->name), name) && row->name[strlen(name)] == next)
            return true;
    return false;
}

/* Returns the first setting in `group` that has no row in the table, or NULL. */
static const config_setting_t *find_unknown(const tb_directive_t *table,
                                            const config_setting_t *group, tb_err_t *err) {
    const config_setting_t *outer, *inner;
    for (unsigned i = 0; (outer = config_setting_get_elem(group, i)); i++) {
        if (has_row(table, outer->name, '\0'))
            continue;
        const bool is_known_group = has_row(table, outer->name, '.');
        if (is_known_group && !config_setting_is_group(outer)) {
            tb_err_set(err, "%s must be a group; write %s = { ... };", outer->name, outer->name);
            return outer;
        }
        for (unsigned j = 0;
             config_setting_is_group(outer) && (inner = config_setting_get_elem(outer, j)); j++) {
            char name[NAME_SIZE];
            snprintf(name, sizeof name, "%s.%s", outer->name, inner->name);
            if (!has_row(table, name, '\0')) {
                describe_unknown(table, name, err);
                return inner;
            }
        }
        if (!is_known_group) {
            describe_unknown(table, outer->name, err);
            return outer;
        }
    }
    return NULL;
}

static bool read_default(const tb_conf_file_t *file, const tb_directive_t *row, void *field,
                         tb_err_t *err) {
    char text[NAME_SIZE * 2];
    snprintf(text, sizeof text, "value = %s;", row->initial);
    tb_conf_file_t defaults = *file;
    defaults.text = text;
    config_init(&defaults.parsed);
    config_read_string(&defaults.parsed, text);
    const bool ok =
        row->parse(&defaults, row, config_lookup(&defaults.parsed, "value"), field, err);
    config_destroy(&defaults.parsed);
    return ok;
}

const config_setting_t *tb_directive_find(const config_setting_t *group, const char *name) {
    const char *dot = strchr(name, '.');
    if (dot) {
        char outer[NAME_SIZE];
        tb_str_copy(outer, sizeof outer, (tb_str_t){name, (size_t)(dot - name)});
        group = config_setting_get_member(group, outer);
    }
    return group ? config_setting_get_member(group, dot ? dot + 1 : name) : NULL;
}

const config_setting_t *tb_conf_find(const tb_conf_file_t *file, const char *name) {
    return tb_directive_find(config_root_setting(&file->parsed), name);
}

bool tb_directive_read(const tb_conf_file_t *file, const tb_directive_t *row,
                       const config_setting_t *group, void *target, tb_err_t *err) {
    const config_setting_t *setting = tb_directive_find(group, row->name);
    void *field = (char *)target + row->offset;
    const bool ok = setting ? row->parse(file, row, setting, field, err)
                            : !row->initial || read_default(file, row, field, err);
    return ok || tb_conf_file_locate_error(file, setting, err);
}

bool tb_directives_read(const tb_conf_file_t *file, const tb_directive_t *table,
                        const config_setting_t *group, void *target, tb_err_t *err) {
    const config_setting_t *unknown = find_unknown(table, group, err);
    if (unknown)
        return tb_conf_file_locate_error(file, unknown, err);
    for (const tb_directive_t *row = table; row->name; row++)
        if (row->parse && !tb_directive_read(file, row, group, target, err))
            return false;
    return true;
}
