#include "conf/secret_dir.h"

#include "conf/conf.h"
#include "conf/pem.h"
#include "core/file.h"
#include "core/text_file.h"
#include "core/utf8.h"

#include <ctype.h>
#include <dirent.h>
#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>
#include <sys/stat.h>

/* ---- Warnings ---- */

void tb_warnings_add(tb_warnings_t *warnings, const char *format, ...) {
    char text[2 * TB_PATH_SIZE], line[sizeof text];
    va_list args;
    va_start(args, format);
    vsnprintf(text, sizeof text, format, args);
    va_end(args);
    /* A file's name may contain a newline. */
    line[tb_utf8_escape(line, sizeof line - 1, tb_str(text))] = '\0';
    if (!tb_str_has(tb_buf_str(&warnings->lines), line))
        tb_buf_printf(&warnings->lines, "%s\n", line);
}

void tb_warnings_log(tb_warnings_t *warnings, tb_hash_t *last_logged) {
    tb_str_t rest = tb_buf_str(&warnings->lines);
    const tb_hash_t hash = rest.len > 0 ? tb_sha256(rest) : (tb_hash_t){0};
    if (strcmp(hash.hex, last_logged->hex) != 0)
        for (tb_str_t line; tb_str_next_line(&rest, &line);)
            tb_log(TB_WARN, "%.*s", TB_FMT(line));
    *last_logged = hash;
    tb_buf_free(&warnings->lines);
}

/* ---- Names ---- */

const char *tb_secret_dir_path(const tb_secret_dir_t *dir, const char *name) {
    return tb_pool_printf(dir->pool, "%s/%s", dir->path, name).ptr;
}

/* A link to nothing counts. */
bool tb_secret_dir_has(const tb_secret_dir_t *dir, const char *name) {
    struct stat status;
    return lstat(tb_secret_dir_path(dir, name), &status) == 0;
}

/* The kubelet writes each version of a Secret to "..YYYY_MM_DD...", and links "..data" to it. */
bool tb_is_system_entry(const char *name) {
    static const char *const fixed[] = {".", "..", "..data", "..data_tmp", NULL};
    return tb_str_is_one_of(tb_str(name), fixed) ||
           (tb_str_starts(tb_str(name), "..") && strspn(name + 2, "0123456789") == strlen("YYYY") &&
            name[strlen("..YYYY")] == '_');
}

static int fold_case_and_dash(char c) {
    return c == '_' ? '-' : tolower((unsigned char)c);
}

static bool is_near_miss(const char *found, const char *name) {
    for (; *name; found++, name++)
        if (fold_case_and_dash(*found) != fold_case_and_dash(*name))
            return false;
    return !*found || strcasecmp(found, ".txt") == 0;
}

/* The missing file that `found` seems to be meant for, or NULL. */
static const char *intended_name(const tb_secret_dir_t *dir, const char *found,
                                 const char *const *names) {
    for (; *names; names++)
        if (is_near_miss(found, *names) && !tb_secret_dir_has(dir, *names))
            return *names;
    return NULL;
}

static void warn_unread(const tb_secret_dir_t *dir, const char *found, const char *const *names) {
    tb_buf_t list = {0};
    for (const char *const *name = names; *name; name++)
        tb_buf_printf(&list, "%s%s", name == names ? "" : name[1] ? ", " : " or ", *name);
    tb_warnings_add(dir->warnings, "%s/%s is not read; remove it, or rename it to %.*s", dir->path,
                    found, TB_FMT(tb_buf_str(&list)));
    tb_buf_free(&list);
}

bool tb_secret_dir_check_names(const tb_secret_dir_t *dir, const char *const *names) {
    struct dirent **entries;
    const int count = scandir(dir->path, &entries, NULL, alphasort);
    if (count < 0) {
        /* For any other cause, reading the files fails too, with an error of its own. */
        if (errno == EACCES)
            tb_warnings_add(dir->warnings,
                            "%s cannot be listed, so a misnamed file would go unnoticed; let the "
                            "%s's user read the directory",
                            dir->path, dir->reader);
        return true;
    }
    bool ok = true;
    size_t unread = 0;
    for (int i = 0; i < count; free(entries[i++])) {
        const char *found = entries[i]->d_name;
        if (tb_is_system_entry(found) || tb_str_is_one_of(tb_str(found), names))
            continue;
        const char *intended = ok ? intended_name(dir, found, names) : NULL;
        if (intended)
            ok = tb_fail(dir->err, "%s/%s would not be read; rename it to %s", dir->path, found,
                         intended);
        else if (++unread <= TB_UNREAD_FILES_MAX)
            warn_unread(dir, found, names);
    }
    free(entries);
    if (unread > TB_UNREAD_FILES_MAX)
        tb_warnings_add(dir->warnings, "%s has %zu more files that are not read; remove them",
                        dir->path, unread - TB_UNREAD_FILES_MAX);
    return ok;
}

/* ---- Reading ---- */

/* Call it right after a read has failed. Unless the file is absent, adds a remedy to the error. */
static bool is_absent(const tb_secret_dir_t *dir, const char *name) {
    const int cause = errno;
    if (cause == ENOENT && !tb_secret_dir_has(dir, name))
        return true;
    if (cause == EMFILE || cause == ENFILE)
        return tb_fail(dir->err, "cannot read %s: %s", dir->path, TB_OUT_OF_DESCRIPTORS);
    if (cause != EILSEQ) /* That error has its own remedy. */
        tb_err_set(dir->err, "%s; make it a plain file that the %s's user can read", dir->err->text,
                   dir->reader);
    return false;
}

bool tb_secret_dir_read_value(const tb_secret_dir_t *dir, const char *name, char *out,
                              size_t size) {
    return tb_file_read_value(tb_secret_dir_path(dir, name), out, size, dir->err) ||
           is_absent(dir, name);
}

bool tb_secret_dir_check_value(const tb_secret_dir_t *dir, const char *name, tb_value_kind_t kind,
                               const char *value) {
    return tb_value_check(kind, tb_secret_dir_path(dir, name), tb_str(value), dir->err);
}

bool tb_secret_dir_read_bytes(const tb_secret_dir_t *dir, const char *name, size_t max,
                              tb_buf_t *text) {
    return tb_text_file_read(tb_secret_dir_path(dir, name), max, text, dir->err) ||
           is_absent(dir, name);
}

bool tb_secret_dir_read_text(const tb_secret_dir_t *dir, const char *name, size_t max,
                             tb_str_t *text) {
    tb_buf_t bytes = {0};
    const bool ok = tb_secret_dir_read_bytes(dir, name, max, &bytes);
    const bool was_read = ok && bytes.data;
    const size_t invalid_line = was_read ? tb_utf8_first_invalid_line(tb_buf_str(&bytes)) : 0;
    if (invalid_line)
        tb_warnings_add(dir->warnings, "%s/%s:%zu: this line is not UTF-8; save the file as UTF-8",
                        dir->path, name, invalid_line);
    *text = was_read ? tb_pool_copy(dir->pool, tb_str_trim(tb_buf_str(&bytes))) : (tb_str_t){0};
    tb_buf_free(&bytes);
    return ok;
}

bool tb_secret_dir_read_ca(const tb_secret_dir_t *dir, tb_str_t *pem) {
    if (!tb_secret_dir_read_text(dir, "ca.crt", TB_PEM_MAX, pem))
        return false;
    if (pem->ptr && pem->len == 0)
        tb_secret_dir_warn_empty(dir, "ca.crt", "only the system's CAs are trusted");
    if (!pem->ptr)
        *pem = TB_STR("");
    return true;
}

void tb_secret_dir_warn_empty(const tb_secret_dir_t *dir, const char *name, const char *effect) {
    if (tb_secret_dir_has(dir, name))
        tb_warnings_add(dir->warnings, "%s/%s is empty, so %s; fill it in, or remove it", dir->path,
                        name, effect);
}
