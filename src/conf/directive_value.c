/* The parsers for each type of setting. */
#include "conf/client.h"
#include "conf/directive.h"
#include "core/address.h"
#include "core/log.h"
#include "core/utf8.h"
#include "json/json.h"

#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static bool store_text(const tb_directive_t *row, char *field, const char *prefix, const char *dir,
                       const char *text, tb_err_t *err) {
    memset(field, 0, row->size);
    if (snprintf(field, row->size, "%s%s%s%s", prefix, dir, *dir && dir[1] ? "/" : "", text) >=
        (int)row->size)
        return tb_fail(err, "%s is longer than %zu bytes; shorten it", row->name, row->size - 1);
    return true;
}

static const char *read_string(const tb_directive_t *row, const config_setting_t *setting,
                               tb_err_t *err) {
    const char *text = config_setting_get_string(setting);
    if (!text)
        tb_err_set(err, "%s must be a string; put it in double quotes", row->name);
    return text;
}

/* Also true for a setting that is not a string. */
static bool is_utf8(const config_setting_t *setting, const char *name, tb_err_t *err) {
    return tb_utf8_valid(tb_str(config_setting_get_string(setting))) ||
           tb_fail(err, "%s is not UTF-8; save the file as UTF-8", name);
}

bool tb_directive_text(const tb_conf_file_t *file, const tb_directive_t *row,
                       const config_setting_t *setting, void *field, tb_err_t *err) {
    (void)file;
    const char *text = read_string(row, setting, err);
    return text && is_utf8(setting, row->name, err) &&
           tb_value_check(row->kind, row->name, tb_str(text), err) &&
           store_text(row, field, "", "", text, err);
}

bool tb_directive_path(const tb_conf_file_t *file, const tb_directive_t *row,
                       const config_setting_t *setting, void *field, tb_err_t *err) {
    const char *text = read_string(row, setting, err);
    if (text && !*text && row->initial)
        return tb_fail(err, "%s is empty; give a path, or leave the setting out", row->name);
    /* A template with a missing value would otherwise turn off a token or TLS in silence. */
    if (text && !*text)
        tb_log(TB_WARN, "%s:%u: %s is empty, so it counts as not set; give a path, or remove it",
               file->path, config_setting_source_line(setting), row->name);
    return text && store_text(row, field, "", *text && *text != '/' ? file->dir : "", text, err);
}

/* Later errors quote the path, and would so quote a password. */
bool tb_directive_postgres_file(const tb_conf_file_t *file, const tb_directive_t *row,
                                const config_setting_t *setting, void *field, tb_err_t *err) {
    const char *text = read_string(row, setting, err);
    if (text && (strstr(text, "://") || strstr(text, "password=")))
        return tb_fail(err,
                       "%s looks like a connection string; put the string in a file, and give that "
                       "file's path here",
                       row->name);
    return text && tb_directive_path(file, row, setting, field, err);
}

bool tb_directive_address(const tb_conf_file_t *file, const tb_directive_t *row,
                          const config_setting_t *setting, void *field, tb_err_t *err) {
    const char *text = read_string(row, setting, err);
    if (!text)
        return false;
    if (!*text && !row->initial)
        return true; /* As if it were absent. */
    const char *scheme = "unix:", *path = text + strnlen(text, strlen(scheme));
    const bool relative = tb_str_starts(tb_str(text), scheme) && *path && *path != '/';
    if (!(relative ? store_text(row, field, scheme, file->dir, path, err)
                   : store_text(row, field, "", "", text, err)))
        return false;
    return tb_address_parse(field, &(tb_address_t){0}, err) ||
           tb_fail(err, "%s: %s", row->name, err->text);
}

/* libconfig silently truncates an integer to 32 bits unless an L follows it. To detect that, this
 * searches the file's text for a larger number that truncates to the setting's value. */
static bool was_truncated(const tb_conf_file_t *file, const config_setting_t *setting) {
    if (config_setting_type(setting) != CONFIG_TYPE_INT)
        return false;
    for (const char *at = file->text; *at; at++) {
        if (!isdigit((unsigned char)*at))
            continue;
        char *end;
        const long long written = strtoll(at, &end, 10);
        const long long value = at > file->text && at[-1] == '-' ? -written : written;
        if (value != (int)value && *end != 'L' && (int)value == config_setting_get_int(setting))
            return true;
        at = end - 1;
    }
    return false;
}

static bool read_number(const tb_conf_file_t *file, const tb_directive_t *row,
                        const config_setting_t *setting, const char *unit, double *number,
                        tb_err_t *err) {
    if (was_truncated(file, setting) && row->max > INT_MAX)
        return tb_fail(err, "%s is above %d; write an L after it", row->name, INT_MAX);
    *number = config_setting_type(setting) == CONFIG_TYPE_FLOAT
                  ? config_setting_get_float(setting)
                  : (double)config_setting_get_int64(setting);
    if (!config_setting_is_number(setting) || was_truncated(file, setting) || *number < row->min ||
        *number > row->max)
        return tb_fail(err, "%s must be a %s from %.15g to %.15g; write one, without quotes",
                       row->name, unit, row->min, row->max);
    return true;
}

bool tb_directive_seconds(const tb_conf_file_t *file, const tb_directive_t *row,
                          const config_setting_t *setting, void *field, tb_err_t *err) {
    double seconds;
    if (!read_number(file, row, setting, "number of seconds", &seconds, err))
        return false;
    *(tb_ms_t *)field = tb_ms_from_seconds(seconds);
    return true;
}

bool tb_directive_count(const tb_conf_file_t *file, const tb_directive_t *row,
                        const config_setting_t *setting, void *field, tb_err_t *err) {
    double count;
    if (!read_number(file, row, setting, "whole number", &count, err))
        return false;
    if (count != (double)(uint64_t)count)
        return tb_fail(err, "%s must be a whole number; leave out the fraction", row->name);
    if (row->size == sizeof(uint64_t))
        *(uint64_t *)field = (uint64_t)count;
    else
        *(uint32_t *)field = (uint32_t)count;
    return true;
}

bool tb_directive_limit(const tb_conf_file_t *file, const tb_directive_t *row,
                        const config_setting_t *setting, void *field, tb_err_t *err) {
    tb_limit_t *limit = field;
    tb_directive_t of_value = *row;
    of_value.size = sizeof limit->value;
    limit->is_set = true;
    return tb_directive_count(file, &of_value, setting, &limit->value, err);
}

bool tb_directive_money_limit(const tb_conf_file_t *file, const tb_directive_t *row,
                              const config_setting_t *setting, void *field, tb_err_t *err) {
    double dollars;
    if (!read_number(file, row, setting, "number of dollars", &dollars, err))
        return false;
    tb_limit_t *limit = field;
    limit->is_set = true;
    limit->value = tb_money_from_dollars(dollars);
    return true;
}

bool tb_directive_choice(const tb_conf_file_t *file, const tb_directive_t *row,
                         const config_setting_t *setting, void *field, tb_err_t *err) {
    (void)file;
    const char *text = read_string(row, setting, err);
    if (!text)
        return false;
    tb_err_set(err, "%s cannot be \"%s\"; write", row->name, text);
    for (unsigned i = 0; row->choices[i]; i++) {
        if (strcasecmp(text, row->choices[i]) == 0) {
            *(unsigned *)field = i;
            return true;
        }
        tb_err_set(err, "%s%s \"%s\"", err->text, i ? " or" : "", row->choices[i]);
    }
    return false;
}

bool tb_directive_flag(const tb_conf_file_t *file, const tb_directive_t *row,
                       const config_setting_t *setting, void *field, tb_err_t *err) {
    (void)file;
    if (config_setting_type(setting) != CONFIG_TYPE_BOOL)
        return tb_fail(err, "%s must be true or false; write one, without quotes", row->name);
    *(bool *)field = config_setting_get_bool(setting);
    return true;
}

static bool is_list(const tb_directive_t *row, const config_setting_t *setting, const char *example,
                    tb_err_t *err) {
    return config_setting_is_array(setting) || config_setting_is_list(setting) ||
           tb_fail(err, "%s must be a list; write %s = [ %s ];", row->name, row->name, example);
}

bool tb_directive_globs(const tb_conf_file_t *file, const tb_directive_t *row,
                        const config_setting_t *setting, void *field, tb_err_t *err) {
    (void)file;
    if (!is_list(row, setting, "\"NAME\", \"PREFIX*\"", err))
        return false;
    for (int i = 0; i < config_setting_length(setting); i++)
        if (!tb_globs_add(field, tb_str(config_setting_get_string_elem(setting, i)), err))
            return tb_fail(err, "%s %s", row->name, err->text);
    return true;
}

bool tb_directive_glob_limit(const tb_conf_file_t *file, const tb_directive_t *row,
                             const config_setting_t *setting, void *field, tb_err_t *err) {
    tb_glob_limit_t *limit = field;
    limit->is_set = true;
    return tb_directive_globs(file, row, setting, &limit->globs, err);
}

bool tb_directive_token_hashes(const tb_conf_file_t *file, const tb_directive_t *row,
                               const config_setting_t *setting, void *field, tb_err_t *err) {
    (void)file;
    const bool is_one = config_setting_is_scalar(setting);
    for (int i = 0; i < (is_one ? 1 : config_setting_length(setting)); i++) {
        const char *hex = is_one ? config_setting_get_string(setting)
                                 : config_setting_get_string_elem(setting, i);
        if (!tb_token_hashes_add(field, tb_str(hex), err))
            return tb_fail(err, "%s %s", row->name, err->text);
    }
    return true;
}

bool tb_directive_allow_list(const tb_conf_file_t *file, const tb_directive_t *row,
                             const config_setting_t *setting, void *field, tb_err_t *err) {
    (void)file;
    tb_allow_list_t *people = field;
    if (!is_list(row, setting, "\"ID\", \"ID\"", err))
        return false;
    people->is_limited = true;
    for (int i = 0; i < config_setting_length(setting); i++)
        if (!tb_allow_list_add(people, tb_str(config_setting_get_string_elem(setting, i)), err))
            return tb_fail(err, "%s %s", row->name, err->text);
    return true;
}

bool tb_directive_pod(const tb_conf_file_t *file, const tb_directive_t *row,
                      const config_setting_t *setting, void *field, tb_err_t *err) {
    (void)field, (void)err;
    tb_log(TB_WARN, "%s:%u: %s has no effect, since this launcher makes no pods; remove it",
           file->path, config_setting_source_line(setting), row->name);
    return true;
}

static bool put_scalar(const tb_conf_file_t *file, const tb_directive_t *row,
                       const config_setting_t *setting, tb_buf_t *out, tb_err_t *err) {
    const int type = config_setting_type(setting);
    if (was_truncated(file, setting))
        return tb_fail(err, "%s has a number beyond %d; write an L after it", row->name, INT_MAX);
    if (!is_utf8(setting, row->name, err))
        return false;
    if (type == CONFIG_TYPE_STRING)
        tb_json_add_cstring(out, NULL, config_setting_get_string(setting));
    else if (type == CONFIG_TYPE_BOOL)
        tb_json_add_bool(out, NULL, config_setting_get_bool(setting));
    else if (type == CONFIG_TYPE_FLOAT)
        tb_json_add_double(out, NULL, config_setting_get_float(setting));
    else
        tb_json_add_int(out, NULL, config_setting_get_int64(setting));
    return true;
}

/* Stops when the JSON passes TB_EXTRA_MAX, which also limits the depth of the recursion.
 * NOLINTNEXTLINE(misc-no-recursion) */
static bool put_json(const tb_conf_file_t *file, const tb_directive_t *row,
                     const config_setting_t *setting, tb_buf_t *out, tb_err_t *err) {
    if (!config_setting_is_aggregate(setting))
        return put_scalar(file, row, setting, out, err);
    const bool is_group = config_setting_is_group(setting);
    if (is_group)
        tb_json_open_object(out, NULL);
    else
        tb_json_open_array(out, NULL);
    const config_setting_t *item;
    for (unsigned i = 0; out->len <= TB_EXTRA_MAX && (item = config_setting_get_elem(setting, i));
         i++) {
        if (is_group)
            tb_json_add_key(out, tb_str(item->name));
        if (!put_json(file, row, item, out, err))
            return false;
    }
    if (is_group)
        tb_json_close_object(out);
    else
        tb_json_close_array(out);
    return true;
}

bool tb_directive_extra(const tb_conf_file_t *file, const tb_directive_t *row,
                        const config_setting_t *setting, void *field, tb_err_t *err) {
    tb_str_t text = tb_str(config_setting_get_string(setting)), extra;
    if (!config_setting_is_group(setting) && config_setting_type(setting) != CONFIG_TYPE_STRING)
        return tb_fail(err, "extra must be a group, or a string that holds a JSON object; write "
                            "one such as extra = { temperature = 0.5; };");
    tb_pool_t *pool = tb_pool_new();
    tb_buf_t json = {0};
    bool ok = is_utf8(setting, row->name, err);
    if (config_setting_is_group(setting)) {
        ok = put_json(file, row, setting, &json, err);
        text = tb_buf_str(&json);
    }
    ok = ok && tb_extra_check(pool, text, &extra, err) &&
         store_text(row, field, "", "", extra.ptr, err);
    tb_buf_free(&json);
    tb_pool_free(pool);
    return ok;
}

bool tb_directive_prices(const tb_conf_file_t *file, const tb_directive_t *row,
                         const config_setting_t *setting, void *field, tb_err_t *err) {
    tb_pool_t *pool = tb_pool_new();
    tb_buf_t json = {0};
    const bool ok = put_json(file, row, setting, &json, err) &&
                    (json.len <= TB_EXTRA_MAX || tb_fail(err, "prices is too long; shorten it")) &&
                    tb_prices_read(tb_json_read(pool, tb_buf_str(&json), err), field, err);
    tb_buf_free(&json);
    tb_pool_free(pool);
    return ok;
}
