#include "runtime/agents.h"

#include "conf/fixed_paths.h"
#include "core/log.h"
#include "runtime/prompt.h"

#include <strings.h>
#include <sys/stat.h>

#define AGENTS_MAX 256

/* What the latest reading of the files gave. */
static struct {
    tb_pool_t *pool;
    tb_runtime_agents_t agents; /* From the latest reading that succeeded. */
    tb_prompt_warnings_t warnings;
} latest;

static bool is_directory(const char *path) {
    struct stat info;
    return stat(path, &info) == 0 && S_ISDIR(info.st_mode);
}

static bool load_named(tb_pool_t *pool, const char *dir, tb_runtime_agents_t *agents,
                       tb_prompt_warnings_t *warnings, tb_err_t *err) {
    tb_names_t names = {0};
    if (is_directory(dir) && !tb_prompt_list_dir(pool, dir, &names, err))
        return false;
    for (size_t i = 0; i < names.count; i++) {
        const tb_str_t name = tb_str(names.items[i]);
        const char *path = tb_pool_printf(pool, "%s/%s", dir, name.ptr).ptr;
        if (tb_str_starts(name, ".") || tb_prompt_ignores(name))
            continue;
        if (!is_directory(path)) {
            if (tb_prompt_is_worth_a_warning(name))
                tb_prompt_warn(warnings, path, "is not in an agent's directory; move it into one");
            continue;
        }
        if (agents->count == AGENTS_MAX && !tb_str_is(name, "router"))
            return tb_fail(err, "%s has more than %d agents; remove some", dir, AGENTS_MAX);
        tb_runtime_agent_t *agent;
        if (tb_str_is(name, "router"))
            agents->router = agent = TB_NEW(pool, tb_runtime_agent_t, 1);
        else
            agent = &agents->items[agents->count++];
        agent->name = name;
        if (!tb_prompt_read(pool, path, &agent->prompt, warnings, err))
            return false;
    }
    if (agents->router && agents->count == 0)
        return tb_fail(err, "%s has only a router; add an agent for it to pick", dir);
    return agents->router || agents->count <= 1 ||
           tb_fail(err, "%s has several agents but none named router; add one that picks", dir);
}

static bool load(tb_pool_t *pool, tb_runtime_agents_t *agents, tb_prompt_warnings_t *warnings,
                 tb_err_t *err) {
    *agents = (tb_runtime_agents_t){.items = TB_NEW(pool, tb_runtime_agent_t, AGENTS_MAX)};
    const tb_path_t multi_agent_dir = tb_fixed_path("/etc/agents"),
                    single_agent_dir = tb_fixed_path("/etc/agent");
    if (!load_named(pool, multi_agent_dir.text, agents, warnings, err))
        return false;
    if (agents->count > 0) {
        if (is_directory(single_agent_dir.text))
            tb_prompt_warn(warnings, single_agent_dir.text,
                           "is only read if there are no named agents");
        return true;
    }
    agents->count = 1;
    if (!is_directory(single_agent_dir.text))
        return tb_fail(err, "there is no prompt; put .md files in %s/ or in %s/NAME/",
                       single_agent_dir.text, multi_agent_dir.text);
    return tb_prompt_read(pool, single_agent_dir.text, &agents->items[0].prompt, warnings, err);
}

/* ---- Reading again ---- */

static size_t stored_count(const tb_prompt_warnings_t *warnings) {
    return warnings->count < TB_COUNT(warnings->items) ? warnings->count
                                                       : TB_COUNT(warnings->items);
}

static bool was_logged(const tb_err_t *warning) {
    for (size_t i = 0; i < stored_count(&latest.warnings); i++)
        if (strcmp(latest.warnings.items[i].text, warning->text) == 0)
            return true;
    return false;
}

static void log_new_warnings(const tb_prompt_warnings_t *warnings) {
    const size_t stored = stored_count(warnings);
    for (size_t i = 0; i < stored; i++)
        if (!was_logged(&warnings->items[i]))
            tb_log(TB_WARN, "%s", warnings->items[i].text);
    if (warnings->count > stored && warnings->count != latest.warnings.count)
        tb_log(TB_WARN, "skipping %zu more files; keep only the prompts in their directories",
               warnings->count - stored);
    latest.warnings = *warnings;
}

bool tb_runtime_agents_load(tb_err_t *err) {
    tb_pool_t *pool = tb_pool_new();
    tb_runtime_agents_t agents;
    tb_prompt_warnings_t warnings = {0};
    if (!load(pool, &agents, &warnings, err)) {
        tb_pool_free(pool);
        /* A file that was skipped may be the prompt that is missing. */
        if (warnings.count > 0)
            tb_err_set(err, "%s (%s)", err->text, warnings.items[stored_count(&warnings) - 1].text);
        return false;
    }
    log_new_warnings(&warnings);
    tb_pool_free(latest.pool);
    latest.pool = pool;
    latest.agents = agents;
    return true;
}

static tb_runtime_agent_t *copy_agents(tb_pool_t *pool, const tb_runtime_agent_t *from,
                                       size_t count) {
    tb_runtime_agent_t *copies = TB_NEW(pool, tb_runtime_agent_t, count);
    for (size_t i = 0; i < count; i++)
        copies[i] = (tb_runtime_agent_t){tb_pool_copy(pool, from[i].name),
                                         tb_pool_copy(pool, from[i].prompt)};
    return copies;
}

tb_runtime_agents_t tb_runtime_agents_reload(tb_pool_t *pool) {
    tb_err_t err;
    if (!tb_runtime_agents_load(&err))
        tb_log(TB_WARN, "using the prompts as they were before: %s", err.text);
    const tb_runtime_agents_t *agents = &latest.agents;
    return (tb_runtime_agents_t){copy_agents(pool, agents->items, agents->count), agents->count,
                                 agents->router ? copy_agents(pool, agents->router, 1) : NULL};
}

void tb_runtime_agents_unload(void) {
    tb_pool_free(latest.pool);
    latest.pool = NULL;
}

const tb_runtime_agent_t *tb_runtime_agents_find(const tb_runtime_agents_t *agents,
                                                 tb_str_t answer) {
    answer = tb_str_trim(answer);
    for (const tb_runtime_agent_t *agent = agents->items; agent < agents->items + agents->count;
         agent++)
        if (answer.len > 0 && answer.len == agent->name.len &&
            strncasecmp(answer.ptr, agent->name.ptr, answer.len) == 0)
            return agent;
    return NULL;
}
