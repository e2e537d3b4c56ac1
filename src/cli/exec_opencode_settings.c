#include "cli/exec_opencode_settings.h"

#include "core/file.h"

#include <ctype.h>
#include <limits.h>
#include <stdlib.h>
#include <unistd.h>

#define SETTINGS_MAX TB_MIB

/* Returns the last byte of the string that starts at `at`. */
static char *skip_string(char *at) {
    while (at[1] && *++at != '"')
        if (*at == '\\' && at[1])
            at++;
    return at;
}

/* 0 if no comment starts at `at`. */
static size_t comment_length(const char *at) {
    if (at[0] == '/' && at[1] == '/')
        return strcspn(at, "\n");
    const char *end = at[0] == '/' && at[1] == '*' ? strstr(at + 2, "*/") : NULL;
    return end ? (size_t)(end + 2 - at) : 0;
}

/* opencode allows comments, and a comma after the last item. Both are blanked. */
static const tb_json_t *parse(tb_pool_t *pool, tb_str_t text) {
    char *copy = tb_pool_alloc(pool, text.len + 1), *comma = NULL;
    tb_str_copy(copy, text.len + 1, text);
    for (char *at = copy; *at; at++) {
        memset(at, ' ', comment_length(at));
        if (comma && (*at == '}' || *at == ']'))
            *comma = ' ';
        if (!isspace((unsigned char)*at))
            comma = *at == ',' ? at : NULL;
        if (*at == '"')
            at = skip_string(at);
    }
    return tb_json_read(pool, tb_str(copy), &(tb_err_t){0});
}

const tb_json_t *tb_opencode_inline_settings(tb_pool_t *pool) {
    return parse(pool, tb_str(getenv("OPENCODE_CONFIG_CONTENT")));
}

/* The places are tried from the strongest down, so the first value that is found stays. */
typedef struct {
    tb_pool_t *pool;
    const char *key;
    tb_str_t value;
} search_t;

/* A file that cannot be read is left for opencode to complain of. */
static void try_file(search_t *search, const char *path) {
    tb_buf_t text = {0};
    if (search->value.len == 0 && path && tb_file_read(path, SETTINGS_MAX, &text, &(tb_err_t){0}))
        search->value = tb_json_get_string(parse(search->pool, tb_buf_str(&text)), search->key);
    tb_buf_free(&text);
}

static void try_dir(search_t *search, const char *parent, const char *dir) {
    static const char *const names[] = {"opencode.jsonc", "opencode.json"};
    for (size_t i = 0; parent && i < TB_COUNT(names); i++)
        try_file(search, tb_pool_printf(search->pool, "%s/%s/%s", parent, dir, names[i]).ptr);
}

/* From the current directory up to the root of its repository. */
static void try_project(search_t *search) {
    char dir[PATH_MAX];
    if (!getcwd(dir, sizeof dir))
        return;
    for (char *slash = dir + strlen(dir); slash; slash = strrchr(dir, '/')) {
        *slash = '\0';
        try_dir(search, dir, ".opencode");
        try_dir(search, dir, ".");
        if (access(tb_pool_printf(search->pool, "%s/.git", dir).ptr, F_OK) == 0)
            return;
    }
}

tb_str_t tb_opencode_setting(tb_pool_t *pool, const char *key) {
    search_t search = {pool, key, tb_json_get_string(tb_opencode_inline_settings(pool), key)};
    try_dir(&search, getenv("OPENCODE_CONFIG_DIR"), ".");
    try_project(&search);
    try_file(&search, getenv("OPENCODE_CONFIG"));
    const char *config_home = getenv("XDG_CONFIG_HOME");
    if (config_home && *config_home)
        try_dir(&search, config_home, "opencode");
    else
        try_dir(&search, getenv("HOME"), ".config/opencode");
    return search.value;
}
