#include "runtime/agents.h"

#include "conf/fixed_paths.h"
#include "runtime/prompt.h"

#include <strings.h>
#include <sys/stat.h>

#define AGENTS_MAX 256

static bool is_directory(const char *path) {
    struct stat info;
    return stat(path, &info) == 0 && S_ISDIR(info.st_mode);
}

static bool load_named(tb_pool_t *pool, const char *dir, tb_runtime_agents_t *agents,
                       tb_err_t *err) {
    tb_names_t names = {0};
    if (is_directory(dir) && !tb_prompt_list_dir(pool, dir, &names, err))
        return false;
    for (size_t i = 0; i < names.count; i++) {
        const tb_str_t name = tb_str(names.items[i]);
        const char *path = tb_pool_printf(pool, "%s/%s", dir, name.ptr).ptr;
        if (tb_str_starts(name, ".") || tb_prompt_ignores(name) || !is_directory(path))
            continue;
        if (agents->count == AGENTS_MAX && !tb_str_is(name, "router"))
            return tb_fail(err, "%s has more than %d agents; remove some", dir, AGENTS_MAX);
        tb_runtime_agent_t *agent;
        if (tb_str_is(name, "router"))
            agents->router = agent = TB_NEW(pool, tb_runtime_agent_t, 1);
        else
            agent = &agents->items[agents->count++];
        agent->name = name;
        if (!tb_prompt_read(pool, path, &agent->prompt, err))
            return false;
    }
    if (agents->router && agents->count == 0)
        return tb_fail(err, "%s has only a router; add an agent for it to pick", dir);
    return agents->router || agents->count <= 1 ||
           tb_fail(err, "%s has several agents but none named router; add one that picks", dir);
}

bool tb_runtime_agents_load(tb_pool_t *pool, tb_runtime_agents_t *agents, tb_err_t *err) {
    *agents = (tb_runtime_agents_t){.items = TB_NEW(pool, tb_runtime_agent_t, AGENTS_MAX)};
    const tb_path_t multi_agent_dir = tb_fixed_path("/etc/agents"),
                    single_agent_dir = tb_fixed_path("/etc/agent");
    if (!load_named(pool, multi_agent_dir.text, agents, err))
        return false;
    if (agents->count > 0)
        return true;
    agents->count = 1;
    if (!is_directory(single_agent_dir.text))
        return tb_fail(err, "there is no prompt; put .md files in %s/ or in %s/NAME/",
                       single_agent_dir.text, multi_agent_dir.text);
    return tb_prompt_read(pool, single_agent_dir.text, &agents->items[0].prompt, err);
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
