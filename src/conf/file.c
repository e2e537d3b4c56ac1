#include "conf/file.h"

#include "conf/syntax.h"
#include "conf/value.h"
#include "core/file.h"
#include "core/text_file.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define FILE_MAX (4 * TB_MIB)

#define LOOKALIKE_REMEDY                                                                           \
    "the line has an invisible character, a no-break space or a curly quote, so type it again"

/* Web pages and word processors put these characters in the place of a space or a quote. */
static bool has_lookalike(const tb_conf_file_t *file, size_t line_number) {
    tb_str_t text = tb_str(file->text), line = TB_STR("");
    while (line_number-- > 0 && tb_str_next_line(&text, &line))
        continue;
    return tb_has_invisible_character(line) || tb_str_has(line, "\xe2\x80\x9c") ||
           tb_str_has(line, "\xe2\x80\x9d");
}

static bool check_syntax(const tb_conf_file_t *file, tb_err_t *err) {
    const char *mistake;
    if (tb_conf_check_syntax(file->text, &mistake, err))
        return true;
    const size_t line = tb_str_line_number(tb_str(file->text), (size_t)(mistake - file->text));
    return tb_fail(err, "%s:%zu: %s%s", file->path, line, err->text,
                   has_lookalike(file, line) ? "; " LOOKALIKE_REMEDY : "");
}

static const char *syntax_remedy(const tb_conf_file_t *file, const char *cause) {
    if (strstr(cause, "duplicate"))
        return "remove one of the two";
    if (has_lookalike(file, (size_t)config_error_line(&file->parsed)))
        return LOOKALIKE_REMEDY;
    return "write name = \"text\"; or name = 1; with { } around a group and ( ) around a list, "
           "and no comma after a list's last item";
}

static void init_file(tb_conf_file_t *file, const char *path) {
    *file = (tb_conf_file_t){.path = path};
    config_init(&file->parsed);
}

/* Takes ownership of `bytes`. */
static bool parse(tb_conf_file_t *file, tb_buf_t *bytes, const char *dir, tb_err_t *err) {
    tb_buf_add(bytes, TB_STR("\n\0")); /* libconfig needs a newline after a comment at the end. */
    file->text = bytes->data;
    if (!realpath(dir, file->dir))
        return tb_fail_errno(err, "cannot find the directory %s", dir);
    if (!check_syntax(file, err))
        return false;
    if (config_read_string(&file->parsed, file->text))
        return true;
    const char *cause = config_error_text(&file->parsed);
    return tb_fail(err, "%s:%d: %s; %s", file->path, config_error_line(&file->parsed), cause,
                   syntax_remedy(file, cause));
}

bool tb_conf_file_open(tb_conf_file_t *file, const char *path, tb_err_t *err) {
    init_file(file, path);
    tb_buf_t bytes = {0};
    if (!tb_text_file_read(path, FILE_MAX, &bytes, err)) {
        const bool has_remedy = errno == EILSEQ;
        tb_buf_free(&bytes);
        return !has_remedy && tb_fail(err, "%s; name the configuration file with -c", err->text);
    }
    char parent[PATH_MAX];
    tb_path_parent(parent, path);
    return parse(file, &bytes, parent, err);
}

bool tb_conf_file_from_text(tb_conf_file_t *file, const char *name, const char *text,
                            const char *dir, tb_err_t *err) {
    init_file(file, name);
    tb_buf_t bytes = {0};
    tb_buf_puts(&bytes, text);
    return parse(file, &bytes, dir, err);
}

void tb_conf_file_close(tb_conf_file_t *file) {
    config_destroy(&file->parsed);
    free(file->text);
}

bool tb_conf_file_locate_error(const tb_conf_file_t *file, const config_setting_t *setting,
                               tb_err_t *err) {
    if (!setting)
        return tb_fail(err, "%s: %s", file->path, err->text);
    return tb_fail(err, "%s:%u: %s", file->path, config_setting_source_line(setting), err->text);
}
