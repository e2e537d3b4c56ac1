#include "cli/exec_agents.h"

#include "cli/exec_opencode.h"
#include "cli/exec_temp.h"
#include "core/file.h"
#include "isolate/programs.h"

#include <limits.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

/* ---- Finding an agent in the command ---- */

static bool has_name(const char *word, const char *const *names) {
    const char *name = basename(word);
    /* Without the version of a package, as in @openai/codex@latest. */
    return tb_str_is_one_of((tb_str_t){name, strcspn(name, "@")}, names);
}

/* The index of the word that starts a program with one of `names`, or -1. That is the first word,
 * or the first match after a program that runs its arguments. */
static int find_program(char **command, const char *const *names) {
    static const char *const runners[] = {"npx",     "bunx",   "pnpx",  "node",   "bun",
                                          "env",     "nice",   "nohup", "setsid", "time",
                                          "timeout", "stdbuf", NULL};
    static const char *const package_managers[] = {"npm", "pnpm", "yarn", NULL};
    static const char *const run_verbs[] = {"exec", "x", "dlx", NULL};
    static const char *const package_flags[] = {"-p", "--package", NULL};
    if (has_name(command[0], names))
        return 0;
    if (!has_name(command[0], runners) && !(has_name(command[0], package_managers) &&
                                            tb_str_is_one_of(tb_str(command[1]), run_verbs)))
        return -1;
    for (int i = 1; command[i]; i++)
        if (has_name(command[i], names) && !strpbrk(command[i], "= ") &&
            !tb_str_is_one_of(tb_str(command[i - 1]), package_flags))
            return i;
    return -1;
}

/* ---- Claude Code and Gemini CLI ---- */

static void redirect_claude_code(char **command) {
    static const char *const names[] = {"claude", "claude-code", NULL};
    /* It then ignores the provider, address and key in its settings files. */
    setenv("CLAUDE_CODE_PROVIDER_MANAGED_BY_HOST", "1", 1);
    /* It would ask the user to approve this key, and store the answer. It has the token anyway. */
    if (find_program(command, names) >= 0)
        unsetenv("ANTHROPIC_API_KEY");
}

static void redirect_gemini_cli(const tb_exec_instance_t *instance) {
    /* A file of system settings could do this too, but is read only if root owns it. */
    setenv("GEMINI_CLI_AUTH_OVERRIDE", "gemini-api-key", 1);
    /* A project's settings can still pick a Google login or Vertex. Those then fail here, instead
     * of passing unrecorded. */
    setenv("CODE_ASSIST_ENDPOINT", instance->origin, 1);
    setenv("GOOGLE_VERTEX_BASE_URL", instance->origin, 1);
}

/* ---- Codex, which takes a provider only from its files and flags ---- */

#define CODEX_FLAG_COUNT 4

static char **insert_flags(tb_pool_t *pool, char **command, size_t at, const char *const *flags) {
    size_t count = 0;
    while (command[count])
        count++;
    char **longer = TB_NEW(pool, char *, count + CODEX_FLAG_COUNT + 1);
    memcpy(longer, command, at * sizeof *command);
    memcpy(longer + at, flags, CODEX_FLAG_COUNT * sizeof *flags);
    memcpy(longer + at + CODEX_FLAG_COUNT, command + at, (count - at) * sizeof *command);
    return longer;
}

static void add_shell_word(tb_buf_t *script, const char *word) {
    tb_buf_puts(script, " '");
    for (; *word; word++)
        tb_buf_add(script, *word == '\'' ? TB_STR("'\\''") : (tb_str_t){word, 1});
    tb_buf_puts(script, "'");
}

/* Puts a script that adds the flags first in PATH, for a command that starts Codex in its turn. */
static bool wrap_codex(tb_pool_t *pool, const char *codex, const char *const *flags,
                       tb_err_t *err) {
    tb_buf_t script = {0};
    tb_buf_puts(&script, "#!/bin/sh\nexec");
    add_shell_word(&script, codex);
    for (size_t i = 0; i < CODEX_FLAG_COUNT; i++)
        add_shell_word(&script, flags[i]);
    tb_buf_puts(&script, " \"$@\"\n");
    const char *path = tb_exec_temp_write(pool, "codex", tb_buf_str(&script), err);
    tb_buf_free(&script);
    if (!path)
        return false;
    /* A shell would pass over a script that it may not run, and start Codex without the flags. */
    if (chmod(path, S_IRWXU) != 0 || access(path, X_OK) != 0)
        return tb_fail(err, "cannot run %s; set TMPDIR to a place that is not mounted noexec",
                       path);
    char dir[PATH_MAX];
    tb_path_parent(dir, path);
    setenv("PATH", tb_pool_printf(pool, "%s:%s", dir, getenv("PATH")).ptr, 1);
    return true;
}

static bool redirect_codex(tb_pool_t *pool, const tb_exec_instance_t *instance, char ***command,
                           tb_err_t *err) {
    static const char *const names[] = {"codex", "codex.js", NULL};
    const tb_str_t provider = tb_pool_printf(pool,
                                             "model_providers.tightbeam={name=\"Tightbeam\",base_"
                                             "url=\"%s/v1\",env_key=\"OPENAI_API_KEY\"}",
                                             instance->origin);
    const char *const flags[CODEX_FLAG_COUNT] = {"-c", "model_provider=tightbeam", "-c",
                                                 provider.ptr};
    const int at = find_program(*command, names);
    if (at >= 0) {
        *command = insert_flags(pool, *command, (size_t)at + 1, flags);
        return true;
    }
    const char *codex = tb_program_find(pool, "codex");
    return !codex || wrap_codex(pool, codex, flags, err);
}

bool tb_exec_agents_redirect(tb_pool_t *pool, const tb_exec_instance_t *instance, char ***command,
                             tb_err_t *err) {
    redirect_claude_code(*command);
    redirect_gemini_cli(instance);
    tb_exec_opencode_redirect(pool, instance);
    return redirect_codex(pool, instance, command, err);
}
