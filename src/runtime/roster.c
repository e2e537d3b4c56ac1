#include "runtime/roster.h"

#include "conf/fixed_paths.h"
#include "core/log.h"
#include "core/saved.h"
#include "core/utf8.h"
#include "runtime/files.h"
#include "json/json.h"

#include <errno.h>
#include <string.h>
#include <strings.h>
#include <sys/stat.h>

#define PROMPT_MAX (900 * TB_KIB) /* As JSON. It shares a frame with a message of 15 MiB. */
#define DEPTH_MAX 32
#define ENTRIES_MAX 10000 /* For one prompt. */
#define AGENTS_MAX 256

/* ---- One prompt ---- */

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
    tb_err_t *err;
} walk_t;

/* A ConfigMap's inner copies, macOS's metadata, Emacs's locks and a volume's own directory. */
static bool is_clutter(tb_str_t name) {
    return tb_str_starts(name, "..") || tb_str_starts(name, "._") || tb_str_starts(name, ".#") ||
           tb_str_is(name, "lost+found");
}

static bool is_markdown(const char *path) {
    const char *dot = strrchr(path, '.');
    return dot && strcasecmp(dot, ".md") == 0;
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
    const bool ok = tb_saved_read_text(path, PROMPT_MAX, &text, walk->err) &&
                    add_text(walk, path, tb_buf_str(&text));
    tb_buf_free(&text);
    return ok;
}

static bool list(tb_pool_t *pool, const char *path, tb_names_t *names, tb_err_t *err) {
    return tb_files_names(pool, path, names, err) ||
           tb_fail(err, "cannot list %s: %s", path, err->text);
}

static bool enter(walk_t *walk, const char *path, const struct stat *info) {
    for (const level_t *level = walk->levels; level < walk->levels + walk->depth; level++) {
        if (level->info.st_dev == info->st_dev && level->info.st_ino == info->st_ino) {
            tb_log(TB_WARN, "skipping %s, which leads back to %s", path, level->path);
            return true;
        }
    }
    if (walk->depth == DEPTH_MAX)
        return tb_fail(walk->err, "%s is more than %d directories deep; move it up", path,
                       DEPTH_MAX);
    level_t *level = &walk->levels[walk->depth++];
    *level = (level_t){path, .info = *info};
    return list(walk->pool, path, &level->names, walk->err);
}

static bool visit(walk_t *walk, const char *path) {
    if (++walk->entries > ENTRIES_MAX)
        return tb_fail(walk->err, "%s holds more than %d entries; keep only the prompt there",
                       walk->levels[0].path, ENTRIES_MAX);
    struct stat info;
    if (stat(path, &info) != 0) {
        const bool is_dead_link = errno == ENOENT || errno == ELOOP;
        return (is_dead_link && !is_markdown(path)) ||
               tb_fail_errno(walk->err, "cannot read %s", path);
    }
    if (S_ISDIR(info.st_mode))
        return enter(walk, path, &info);
    if (!is_markdown(path))
        return true;
    return S_ISREG(info.st_mode) ? add_file(walk, path)
                                 : tb_fail(walk->err, "%s is not a regular file; remove it", path);
}

/* Depth first through sorted names, which is the order of paths compared by component. */
static bool read_prompt(tb_pool_t *pool, const char *dir, tb_str_t *prompt, tb_err_t *err) {
    walk_t walk = {.pool = tb_pool_new(), .err = err};
    bool ok = visit(&walk, dir);
    while (ok && walk.depth > 0) {
        level_t *level = &walk.levels[walk.depth - 1];
        const char *name =
            level->next < level->names.count ? level->names.items[level->next++] : NULL;
        if (!name)
            walk.depth--;
        else if (!is_clutter(tb_str(name)))
            ok = visit(&walk, tb_pool_printf(walk.pool, "%s/%s", level->path, name).ptr);
    }
    *prompt = tb_pool_copy(pool, tb_buf_str(&walk.prompt));
    tb_buf_free(&walk.prompt);
    tb_pool_free(walk.pool);
    return ok && (prompt->len > 0 ||
                  tb_fail(err, "no .md file with text is under %s; put the prompt there", dir));
}

/* ---- Agents ---- */

static bool is_directory(const char *path) {
    struct stat info;
    return stat(path, &info) == 0 && S_ISDIR(info.st_mode);
}

static bool load_named(tb_pool_t *pool, const char *dir, tb_roster_t *roster, tb_err_t *err) {
    tb_names_t names = {0};
    if (is_directory(dir) && !list(pool, dir, &names, err))
        return false;
    for (size_t i = 0; i < names.count; i++) {
        const tb_str_t name = tb_str(names.items[i]);
        const char *path = tb_pool_printf(pool, "%s/%s", dir, name.ptr).ptr;
        if (tb_str_starts(name, ".") || is_clutter(name) || !is_directory(path))
            continue;
        if (roster->count == AGENTS_MAX && !tb_str_is(name, "router"))
            return tb_fail(err, "%s has more than %d agents; remove some", dir, AGENTS_MAX);
        tb_persona_t *agent;
        if (tb_str_is(name, "router"))
            roster->router = agent = TB_NEW(pool, tb_persona_t, 1);
        else
            agent = &roster->agents[roster->count++];
        agent->name = name;
        if (!read_prompt(pool, path, &agent->prompt, err))
            return false;
    }
    if (roster->router && roster->count == 0)
        return tb_fail(err, "%s has only a router; add an agent for it to pick", dir);
    return roster->router || roster->count <= 1 ||
           tb_fail(err, "%s has several agents but none named router; add one that picks", dir);
}

bool tb_roster_load(tb_pool_t *pool, tb_roster_t *roster, tb_err_t *err) {
    *roster = (tb_roster_t){.agents = TB_NEW(pool, tb_persona_t, AGENTS_MAX)};
    const tb_path_t several = tb_fixed_path("/etc/agents"), one = tb_fixed_path("/etc/agent");
    if (!load_named(pool, several.text, roster, err))
        return false;
    if (roster->count > 0)
        return true;
    roster->count = 1;
    if (!is_directory(one.text))
        return tb_fail(err, "there is no prompt; put .md files in %s/ or in %s/NAME/", one.text,
                       several.text);
    return read_prompt(pool, one.text, &roster->agents[0].prompt, err);
}

const tb_persona_t *tb_roster_find(const tb_roster_t *roster, tb_str_t answer) {
    answer = tb_str_trim(answer);
    for (const tb_persona_t *agent = roster->agents; agent < roster->agents + roster->count;
         agent++)
        if (answer.len > 0 && answer.len == agent->name.len &&
            strncasecmp(answer.ptr, agent->name.ptr, answer.len) == 0)
            return agent;
    return NULL;
}
