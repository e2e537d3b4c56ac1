#include "core/directive.h"

#include "core/address.h"
#include "core/catalog.h"
#include "core/file.h"
#include "core/json.h"
#include "core/log.h"
#include "core/saved.h"
#include "core/utf8.h"

#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define FILE_MAX (4 * TB_MIB)
#define NAME_SIZE 128

/* ---- The file ---- */

/* What a web page or a word processor puts in the place of a space or a quote. */
static bool has_lookalike(tb_str_t text, int number) {
    tb_str_t line = TB_STR("");
    while (number-- > 0 && tb_str_next_line(&text, &line))
        continue;
    return tb_str_has(line, "\xc2\xa0") || tb_str_has(line, "\xe2\x80\x9c") ||
           tb_str_has(line, "\xe2\x80\x9d");
}

static const char *syntax_remedy(const tb_conf_file_t *file, const char *cause) {
    if (strstr(cause, "include"))
        return "@include is not supported, so put those settings here";
    if (strstr(cause, "duplicate"))
        return "remove one of the two";
    if (has_lookalike(tb_str(file->text), config_error_line(&file->parsed)))
        return "the line has a no-break space or a curly quote, so type a plain one in its place";
    return "write name = \"text\"; or name = 1; with { } around a group and ( ) around a list, "
           "and no comma after a list's last item";
}

static void begin(tb_conf_file_t *file, const char *path) {
    *file = (tb_conf_file_t){.path = path};
    config_init(&file->parsed);
    /* Makes every @include fail: libconfig ends the process if one names a directory. */
    config_set_include_dir(&file->parsed, "/dev/null");
}

/* Takes over `bytes`. */
static bool parse(tb_conf_file_t *file, tb_buf_t *bytes, const char *dir, tb_err_t *err) {
    tb_buf_add(bytes, TB_STR("\n\0")); /* A last comment needs its newline. */
    file->text = bytes->data;
    if (!realpath(dir, file->dir))
        return tb_fail_errno(err, "cannot find the directory %s", dir);
    if (config_read_string(&file->parsed, file->text))
        return true;
    const char *cause = config_error_text(&file->parsed);
    return tb_fail(err, "%s:%d: %s; %s", file->path, config_error_line(&file->parsed), cause,
                   syntax_remedy(file, cause));
}

bool tb_conf_file_open(tb_conf_file_t *file, const char *path, tb_err_t *err) {
    begin(file, path);
    tb_buf_t bytes = {0};
    if (!tb_saved_read_text(path, FILE_MAX, &bytes, err)) {
        const bool is_no_text = errno == EILSEQ;
        tb_buf_free(&bytes);
        return !is_no_text && tb_fail(err, "%s; name the configuration file with -c", err->text);
    }
    char parent[PATH_MAX];
    tb_path_parent(parent, path);
    return parse(file, &bytes, parent, err);
}

bool tb_conf_file_take(tb_conf_file_t *file, const char *name, const char *text, const char *dir,
                       tb_err_t *err) {
    begin(file, name);
    tb_buf_t bytes = {0};
    tb_buf_puts(&bytes, text);
    return parse(file, &bytes, dir, err);
}

void tb_conf_file_close(tb_conf_file_t *file) {
    config_destroy(&file->parsed);
    free(file->text);
}

bool tb_conf_file_blame(const tb_conf_file_t *file, const config_setting_t *setting,
                        tb_err_t *err) {
    if (!setting)
        return tb_fail(err, "%s: %s", file->path, err->text);
    return tb_fail(err, "%s:%u: %s", file->path, config_setting_source_line(setting), err->text);
}

/* ---- Kinds of value ---- */

static bool store_text(const tb_directive_t *row, char *field, const char *prefix, const char *dir,
                       const char *text, tb_err_t *err) {
    memset(field, 0, row->size);
    if (snprintf(field, row->size, "%s%s%s%s", prefix, dir, *dir && dir[1] ? "/" : "", text) >=
        (int)row->size)
        return tb_fail(err, "%s is longer than %zu bytes; shorten it", row->name, row->size - 1);
    return true;
}

static const char *string_of(const tb_directive_t *row, const config_setting_t *setting,
                             tb_err_t *err) {
    const char *text = config_setting_get_string(setting);
    if (!text)
        tb_err_set(err, "%s must be a string; put it in double quotes", row->name);
    return text;
}

/* True also of what is no string. */
static bool is_utf8(const config_setting_t *setting, const char *name, tb_err_t *err) {
    return tb_utf8_valid(tb_str(config_setting_get_string(setting))) ||
           tb_fail(err, "%s is not UTF-8; save the file as UTF-8", name);
}

bool tb_directive_text(const tb_conf_file_t *file, const tb_directive_t *row,
                       const config_setting_t *setting, void *field, tb_err_t *err) {
    (void)file;
    const char *text = string_of(row, setting, err);
    return text && is_utf8(setting, row->name, err) && store_text(row, field, "", "", text, err);
}

bool tb_directive_path(const tb_conf_file_t *file, const tb_directive_t *row,
                       const config_setting_t *setting, void *field, tb_err_t *err) {
    const char *text = string_of(row, setting, err);
    if (text && !*text && row->initial)
        return tb_fail(err, "%s is empty; give a path, or leave the setting out", row->name);
    return text && store_text(row, field, "", *text && *text != '/' ? file->dir : "", text, err);
}

bool tb_directive_address(const tb_conf_file_t *file, const tb_directive_t *row,
                          const config_setting_t *setting, void *field, tb_err_t *err) {
    const char *text = string_of(row, setting, err);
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

/* libconfig cuts a whole number to 32 bits, silently, unless an L follows it. */
static bool was_cut(const tb_conf_file_t *file, const config_setting_t *setting) {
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

static bool number_of(const tb_conf_file_t *file, const tb_directive_t *row,
                      const config_setting_t *setting, const char *unit, double *number,
                      tb_err_t *err) {
    if (was_cut(file, setting) && row->max > INT_MAX)
        return tb_fail(err, "%s is above %d; write an L after it", row->name, INT_MAX);
    *number = config_setting_type(setting) == CONFIG_TYPE_FLOAT
                  ? config_setting_get_float(setting)
                  : (double)config_setting_get_int64(setting);
    if (!config_setting_is_number(setting) || was_cut(file, setting) || *number < row->min ||
        *number > row->max)
        return tb_fail(err, "%s must be a %s from %.15g to %.15g; write one, without quotes",
                       row->name, unit, row->min, row->max);
    return true;
}

bool tb_directive_seconds(const tb_conf_file_t *file, const tb_directive_t *row,
                          const config_setting_t *setting, void *field, tb_err_t *err) {
    double seconds;
    if (!number_of(file, row, setting, "number of seconds", &seconds, err))
        return false;
    *(tb_ms_t *)field = tb_ms_from_seconds(seconds);
    return true;
}

bool tb_directive_count(const tb_conf_file_t *file, const tb_directive_t *row,
                        const config_setting_t *setting, void *field, tb_err_t *err) {
    double count;
    if (!number_of(file, row, setting, "whole number", &count, err))
        return false;
    if (count != (double)(uint64_t)count)
        return tb_fail(err, "%s must be a whole number; leave out the fraction", row->name);
    if (row->size == sizeof(uint64_t))
        *(uint64_t *)field = (uint64_t)count;
    else
        *(uint32_t *)field = (uint32_t)count;
    return true;
}

bool tb_directive_choice(const tb_conf_file_t *file, const tb_directive_t *row,
                         const config_setting_t *setting, void *field, tb_err_t *err) {
    (void)file;
    const char *text = string_of(row, setting, err);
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

bool tb_directive_people(const tb_conf_file_t *file, const tb_directive_t *row,
                         const config_setting_t *setting, void *field, tb_err_t *err) {
    (void)file;
    tb_people_t *people = field;
    if (!config_setting_is_array(setting) && !config_setting_is_list(setting))
        return tb_fail(err, "%s must be a list; write %s = [ \"ID\", \"ID\" ];", row->name,
                       row->name);
    people->is_limited = true;
    for (int i = 0; i < config_setting_length(setting); i++)
        if (!tb_people_add(people, tb_str(config_setting_get_string_elem(setting, i)), err))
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

/* In few digits where they say the same, so that 0.7 stays 0.7. */
static void put_float(tb_buf_t *out, double number) {
    char brief[32];
    snprintf(brief, sizeof brief, "%.15g", number);
    tb_buf_printf(out, "%.*g", strtod(brief, NULL) == number ? 15 : 17, number);
}

static bool put_scalar(const tb_conf_file_t *file, const config_setting_t *setting, tb_buf_t *out,
                       tb_err_t *err) {
    const int type = config_setting_type(setting);
    if (was_cut(file, setting))
        return tb_fail(err, "extra has a number beyond %d; write an L after it", INT_MAX);
    if (!is_utf8(setting, "extra", err))
        return false;
    if (type == CONFIG_TYPE_STRING)
        tb_json_put(out, tb_str(config_setting_get_string(setting)));
    else if (type == CONFIG_TYPE_BOOL)
        tb_buf_puts(out, config_setting_get_bool(setting) ? "true" : "false");
    else if (type == CONFIG_TYPE_FLOAT)
        put_float(out, config_setting_get_float(setting));
    else
        tb_buf_printf(out, "%lld", config_setting_get_int64(setting));
    return true;
}

/* Stops once the text is too long to be taken, which bounds the depth too.
 * NOLINTNEXTLINE(misc-no-recursion) */
static bool put_json(const tb_conf_file_t *file, const config_setting_t *setting, tb_buf_t *out,
                     tb_err_t *err) {
    if (!config_setting_is_aggregate(setting))
        return put_scalar(file, setting, out, err);
    const bool is_group = config_setting_is_group(setting);
    tb_buf_puts(out, is_group ? "{" : "[");
    const config_setting_t *item;
    for (unsigned i = 0; out->len <= TB_EXTRA_MAX && (item = config_setting_get_elem(setting, i));
         i++) {
        tb_json_put_comma(out);
        if (is_group)
            tb_buf_printf(out, "\"%s\":", item->name);
        if (!put_json(file, item, out, err))
            return false;
    }
    tb_buf_puts(out, is_group ? "}" : "]");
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
        ok = put_json(file, setting, &json, err);
        text = tb_buf_str(&json);
    }
    ok = ok && tb_extra_check(pool, text, &extra, err) &&
         store_text(row, field, "", "", extra.ptr, err);
    tb_buf_free(&json);
    tb_pool_free(pool);
    return ok;
}

/* ---- Tables ---- */

/* How many letters must be added, removed or changed to turn one name into the other. */
static size_t distance(const char *a, const char *b) {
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
    size_t least = 4;
    for (const tb_directive_t *row = table; row->name; row++) {
        const char *dot = strchr(row->name, '.');
        const size_t found = dot && strcmp(dot + 1, name) == 0 ? 0 : distance(name, row->name);
        if (found < least) {
            least = found;
            nearest = row->name;
        }
    }
    if (nearest)
        tb_err_set(err, "unknown setting \"%s\"; change it to \"%s\"", name, nearest);
    else
        tb_err_set(err, "unknown setting \"%s\"; remove it, or see tightbeam.conf(5)", name);
}

/* Whether a row has this name, followed by `next`: NUL for a setting, a dot for a group. */
static bool has_row(const tb_directive_t *table, const char *name, char next) {
    for (const tb_directive_t *row = table; row->name; row++)
        if (tb_str_starts(tb_str(row->name), name) && row->name[strlen(name)] == next)
            return true;
    return false;
}

/* Returns the first member of `group` that no row has, or NULL. */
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

bool tb_directive_read(const tb_conf_file_t *file, const tb_directive_t *row,
                       const config_setting_t *group, void *target, tb_err_t *err) {
    const config_setting_t *setting = tb_directive_find(group, row->name);
    void *field = (char *)target + row->offset;
    const bool ok = setting ? row->parse(file, row, setting, field, err)
                            : !row->initial || read_default(file, row, field, err);
    return ok || tb_conf_file_blame(file, setting, err);
}

bool tb_directives_read(const tb_conf_file_t *file, const tb_directive_t *table,
                        const config_setting_t *group, void *target, tb_err_t *err) {
    const config_setting_t *unknown = find_unknown(table, group, err);
    if (unknown)
        return tb_conf_file_blame(file, unknown, err);
    for (const tb_directive_t *row = table; row->name; row++)
        if (row->parse && !tb_directive_read(file, row, group, target, err))
            return false;
    return true;
}
