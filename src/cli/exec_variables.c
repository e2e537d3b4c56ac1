#include "cli/exec_variables.h"

#include <fnmatch.h>
#include <stdlib.h>
#include <unistd.h>

/* Keys and logins for models. A cloud's general credentials stay, since the agent's tools may need
 * them. auto/exec.sh has the same list. */
static const char *const keys[] = {
    "ANTHROPIC_*KEY",
    "ANTHROPIC_*TOKEN",
    "ANTHROPIC_*TOKEN_FILE",
    "ANTHROPIC_CUSTOM_HEADERS",
    "CLAUDE_*API_KEY*",
    "CLAUDE_CODE_OAUTH_*",
    "AWS_BEARER_TOKEN_BEDROCK",
    "OPENAI_*KEY",
    "OPENAI_*TOKEN*",
    "OPENAI_CUSTOM_HEADERS",
    "CODEX_*API_KEY",
    "CODEX_ACCESS_TOKEN",
    "AZURE_OPENAI_*",
    "AZURE_API_KEY",
    "AZURE_AI_API_KEY",
    "GEMINI_API_KEY",
    "GEMINI_CLI_CUSTOM_HEADERS",
    "GOOGLE_*API_KEY",
    "GOOGLE_CLOUD_ACCESS_TOKEN",
    "OPENCODE_API_KEY",
    "OPENCODE_AUTH_CONTENT",
    "AI_GATEWAY_API_KEY",
    "CEREBRAS_API_KEY",
    "COHERE_API_KEY",
    "CO_API_KEY",
    "DASHSCOPE_API_KEY",
    "DEEPINFRA_API_KEY",
    "DEEPSEEK_API_KEY",
    "FIREWORKS_API_KEY",
    "GROQ_API_KEY",
    "MISTRAL_API_KEY",
    "MOONSHOT_API_KEY",
    "OLLAMA_API_KEY",
    "OPENROUTER_API_KEY",
    "PERPLEXITY_API_KEY",
    "TOGETHER_API_KEY",
    "XAI_API_KEY",
    NULL,
};

/* What picks another address, cloud or account. */
static const char *const routes[] = {
    "ANTHROPIC_*BASE_URL",
    "ANTHROPIC_UNIX_SOCKET",
    "ANTHROPIC_PROFILE",
    "ANTHROPIC_FOUNDRY_*",
    "CLAUDE_CODE_USE_ANTHROPIC_*",
    "CLAUDE_CODE_USE_BEDROCK",
    "CLAUDE_CODE_USE_FOUNDRY",
    "CLAUDE_CODE_USE_GATEWAY*",
    "CLAUDE_CODE_USE_MANTLE",
    "CLAUDE_CODE_USE_VERTEX",
    "OPENAI_API_TYPE",
    "OPENAI_ORG_ID",
    "OPENAI_ORGANIZATION",
    "OPENAI_PROJECT_ID",
    "OPENAI_PROXY",
    "GOOGLE_GENAI_USE_*",
    "GOOGLE_GENAI_API_VERSION",
    "GEMINI_API_BASE",
    "GEMINI_CLI_USE_COMPUTE_ADC",
    "GEMINI_DEFAULT_AUTH_TYPE",
    NULL,
};

/* The names with API_BASE and API_URL are older ones, which LangChain and LiteLLM read. */
static const struct {
    const char *name, *path;
} base_urls[] = {
    {"ANTHROPIC_BASE_URL", ""}, {"ANTHROPIC_API_URL", ""},  {"ANTHROPIC_API_BASE", ""},
    {"OPENAI_BASE_URL", "/v1"}, {"OPENAI_API_BASE", "/v1"}, {"GOOGLE_GEMINI_BASE_URL", ""},
};

static const char *const tokens[] = {"ANTHROPIC_API_KEY", "ANTHROPIC_AUTH_TOKEN", "OPENAI_API_KEY",
                                     "GEMINI_API_KEY"};

/* All that an isolated command inherits, since any other variable may hold a secret. */
static const char *const harmless[] = {
    "PATH",         "HOME",         "USER",     "LOGNAME", "SHELL", "TMPDIR",
    "TZ",           "LANG",         "LANGUAGE", "LC_*",    "TERM",  "TERM_PROGRAM",
    "COLORTERM",    "NO_COLOR",     "EDITOR",   "VISUAL",  "PAGER", "ANTHROPIC_*MODEL",
    "GEMINI_MODEL", "OPENAI_MODEL", NULL};

static bool matches(const char *const *patterns, const char *name) {
    for (; *patterns; patterns++)
        if (fnmatch(*patterns, name, 0) == 0)
            return true;
    return false;
}

/* Unless `shared` is NULL, only those and the harmless ones stay. */
static void remove_variables(tb_pool_t *pool, const char *const *shared) {
    char **kept = environ;
    for (char **entry = environ; *entry; entry++) {
        const char *name = tb_pool_copy(pool, (tb_str_t){*entry, strcspn(*entry, "=")}).ptr;
        /* Wiped, because /proc would show it in any process that is forked from this one. */
        if (matches(keys, name) || matches(routes, name) ||
            (shared && !matches(harmless, name) && !matches(shared, name)))
            explicit_bzero(*entry, strlen(*entry));
        else
            *kept++ = *entry;
    }
    *kept = NULL;
}

/* Clients differ in which of the two spellings they prefer. */
static void bypass_proxy(tb_pool_t *pool, const char *host) {
    const char *const names[] = {"no_proxy", "NO_PROXY"};
    const char *const before[] = {getenv(names[0]), getenv(names[1])};
    for (size_t i = 0; i < 2; i++) {
        const tb_str_t hosts = tb_str(before[i] && *before[i] ? before[i] : before[1 - i]);
        /* "*" means every host only when it stands alone. */
        const char *after =
            tb_str_is(hosts, "*")
                ? "*"
                : tb_pool_printf(pool, "%.*s%s%s", TB_FMT(hosts), hosts.len ? "," : "", host).ptr;
        setenv(names[i], after, 1);
    }
}

void tb_exec_variables_set(tb_pool_t *pool, const tb_exec_instance_t *instance,
                           const char *const *shared) {
    remove_variables(pool, shared);
    for (size_t i = 0; i < TB_COUNT(base_urls); i++)
        setenv(base_urls[i].name,
               tb_pool_printf(pool, "%s%s", instance->origin, base_urls[i].path).ptr, 1);
    for (size_t i = 0; i < TB_COUNT(tokens); i++)
        setenv(tokens[i], instance->token, 1);
    if (instance->has_own_token)
        setenv("TIGHTBEAM_TOKEN", instance->token, 1); /* For an agent that speaks gRPC. */
    bypass_proxy(pool, instance->host);
    /* OpenAI's Agents SDK would post each conversation, with the token, to api.openai.com. */
    setenv("OPENAI_AGENTS_DISABLE_TRACING", "1", 1);
}
