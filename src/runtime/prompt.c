#include "runtime/prompt.h"

#include "core/text_file.h"
#include "core/utf8.h"
#include "json/json.h"

#include <errno.h>
#include <string.h>
#include <strings.h>
#include <sys/stat.h>

/* Measured as JSON. The prompt must fit in one frame together with a message of 15 MiB. */
#define PROMPT_MAX (900 * TB_KIB)
#define DEPTH_MAX 32
#define ENTRIES_MAX 10000 /* For one prompt. */

typedef struct {
    const char *path;
    struct stat info;
    tb_names_t names;
    size_t next;
} level_t;

typedef struct {
    tb_pool_t *pool;
    tb_buf_t prompt;
    size_t json_size, entries, depth;
    level_t levels[DEPTH_MAX];
    tb_prompt_warnings_t *warnings;
    tb_err_t *err;
} walk_t;

bool tb_prompt_ignores(tb_str_t name) {
    return tb_str_starts(name, "..") || tb_str_starts(name, "._") || tb_str_starts(name, ".#") ||
           tb_str_is(name, "lost+found");
}

static bool is_markdown(const char *path) {
    const char *dot = strrchr(path, '.');
    return dot && strcasecmp(dot, ".md") == 0;
}

/* Hidden files and editors' backups were not meant to be part of a prompt. */
bool tb_prompt_is_worth_a_warning(tb_str_t path) {
    return !tb_str_starts(path, ".") && !tb_str_has(path, "/.") && !tb_str_take_end(&path, "~") &&
           !tb_str_take_end(&path, "#");
}

void tb_prompt_warn(tb_prompt_warnings_t *warnings, const char *path, const char *reason) {
    if (warnings->count < TB_COUNT(warnings->items))
        tb_err_set(&warnings->items[warnings->count], "skipping %s, which %s", path, reason);
    warnings->count++;
}

static void skip_other_file(const walk_t *walk, const char *path) {
    if (tb_prompt_is_worth_a_warning(tb_str(path + strlen(walk->levels[0].path))))
        tb_prompt_warn(walk->warnings, path,
                       "does not end in .md; rename it to make it part of the prompt");
}

static bool add_text(walk_t *walk, const char *path, tb_str_t text) {
    if (tb_utf8_blank(text))
        return true;
    const size_t before = walk->prompt.len;
    tb_buf_puts(&walk->prompt, before > 0 ? "\n\n" : "");
    const bool has_last_newline = text.ptr[text.len - 1] == '\n';
    tb_str_t line;
    for (size_t number = 1; tb_str_next_line(&text, &line); number++) {
        if (!tb_utf8_valid(line))
            return tb_fail(walk->err, "%s:%zu: this is not UTF-8 text; save the file as UTF-8",
                           path, number);
        tb_str_take_end(&line, "\r");
        tb_buf_add(&walk->prompt, line);
        tb_buf_puts(&walk->prompt, text.len > 0 || has_last_newline ? "\n" : "");
    }
    walk->json_size += tb_json_size(tb_str_skip(tb_buf_str(&walk->prompt), before));
    return walk->json_size <= PROMPT_MAX ||
           tb_fail(walk->err, "%s takes the prompt past the limit of %zu KiB; shorten it", path,
                   PROMPT_MAX / TB_KIB);
}

static bool add_file(walk_t *walk, const char *path) {
    tb_buf_t text = {0};
    const bool ok = tb_text_file_read(path, PROMPT_MAX, &text, walk->err) &&
                    add_text(walk, path, tb_buf_str(&text));
    tb_buf_free(&text);
    return ok;
}

bool tb_prompt_list_dir(tb_pool_t *pool, const char *path, tb_names_t *names, tb_err_t *err) {
    return tb_files_names(pool, path, names, err) ||
           tb_fail(err, "cannot list %s: %s", path, err->text);
}

static bool enter(walk_t *walk, const char *path, const struct stat *info) {
    for (const level_t *level = walk->levels; level < walk->levels + walk->depth; level++) {
        if (level->info.st_dev == info->st_dev && level->info.st_ino == info->st_ino) {
            tb_prompt_warn(walk->warnings, path,
                           tb_pool_printf(walk->pool, "leads back to %s", level->path).ptr);
            return true;
        }
    }
    if (walk->depth == DEPTH_MAX)
        return tb_fail(walk->err, "%s is more than %d directories deep; move it up", path,
                       DEPTH_MAX);
    level_t *level = &walk->levels[walk->depth++];
    *level = (level_t){path, .info = *info};
    return tb_prompt_list_dir(walk->pool, path, &level->names, walk->err);
}

static bool visit(walk_t *walk, const char *path) {
    if (++walk->entries > ENTRIES_MAX)
        return tb_fail(walk->err, "%s holds more than %d entries; keep only the prompt there",
                       walk->levels[0].path, ENTRIES_MAX);
    struct stat info;
    if (stat(path, &info) != 0) {
        const bool is_dead_link = errno == ENOENT || errno == ELOOP;
        if (!is_dead_link || is_markdown(path) || walk->depth == 0)
            return tb_fail_errno(walk->err, "cannot read %s", path);
        tb_prompt_warn(walk->warnings, path, "is a link that leads nowhere");
        return true;
    }
    if (S_ISDIR(info.st_mode) || walk->depth == 0)
        return enter(walk, path, &info);
    if (!is_markdown(path)) {
        skip_other_file(walk, path);
        return true;
    }
    return S_ISREG(info.st_mode) ? add_file(walk, path)
                                 : tb_fail(walk->err, "%s is not a regular file; remove it", path);
}

/* Walks depth first through sorted names, which orders the paths component by component. */
bool tb_prompt_read(tb_pool_t *pool, const char *dir, tb_str_t *prompt,
                    tb_prompt_warnings_t *warnings, tb_err_t *err) {
    walk_t walk = {.pool = tb_pool_new(), .warnings = warnings, .err = err};
    bool ok = visit(&walk, dir);
    while (ok && walk.depth > 0) {
        level_t *level = &walk.levels[walk.depth - 1];
        const char *name =
            level->next < level->names.count ? level->names.items[level->next++] : NULL;
        if (!name)
            walk.depth--;
        else if (!tb_prompt_ignores(tb_str(name)))
            ok = visit(&walk, tb_pool_printf(walk.pool, "%s/%s", level->path, name).ptr);
    }
    *prompt = tb_pool_copy(pool, tb_buf_str(&walk.prompt));
    tb_buf_free(&walk.prompt);
    tb_pool_free(walk.pool);
    return ok && (prompt->len > 0 ||
                  tb_fail(err, "no .md file with text is under %s; put the prompt there", dir));
}
