#include "session.h"

#include "load.h"

#include "json/writer.h"

#include <stdlib.h>

#define TOOL_COUNT 20
#define TOOL_DESCRIPTION_SIZE 1200

/* In these lines, each @ stands for a word. */
static const char *const prose[] = {
    "Use this when the user asks about `@`, and read the @ before you change it.\n",
    "- Never guess a path — list the directory, and then open \"@/@\".\n",
    "If the @ is longer than the limit, only its first part is returned. ",
    NULL,
};
static const char *const code[] = {
    "static bool @_@(const @_t *@, size_t len) {\n",
    "    if (!@->@ || len > @_limit)\n",
    "        return fail(err, \"cannot read the @ of %s\\n\", @);\n",
    "    for (size_t i = 0; i < @->count; i++)\n",
    "        @[i] = @_@(@, i);\n",
    "    /* The @ is kept until the @ has been written. */\n",
    "    const int @ = @_open(@->@, flags);\n",
    "    @->@ += len;\n",
    "    return true;\n",
    "}\n",
    "\n",
    "/* Größe → @, as in “@” ✓ */\n",
    NULL,
};

/* There are 4,096 words, of which a few are far more common than the rest. */
static void put_word(tb_buf_t *text, uint32_t *seed) {
    static const char syllables[] = "relotamiconudepasevikobuganefito";
    const int rarity = rand_r(seed) % 13;
    int word = rand_r(seed) % (1 << rarity);
    for (int i = 0; i < 3; i++, word /= 16)
        tb_buf_add(text, (tb_str_t){&syllables[(ptrdiff_t)(word % 16) * 2], 2});
}

/* Repeats `lines` until there are `size` bytes. The result lasts until the next call. */
static tb_str_t make_text(const char *const *lines, long size, uint32_t *seed, tb_str_t ending) {
    static tb_buf_t text;
    text.len = 0;
    for (size_t i = 0; text.len < (size_t)size; i = lines[i + 1] ? i + 1 : 0) {
        tb_str_t rest = tb_str(lines[i]);
        for (const char *mark; (mark = memchr(rest.ptr, '@', rest.len));) {
            const size_t len = (size_t)(mark - rest.ptr);
            tb_buf_add(&text, (tb_str_t){rest.ptr, len});
            put_word(&text, seed);
            rest = tb_str_skip(rest, len + 1);
        }
        tb_buf_add(&text, rest);
    }
    tb_buf_add(&text, ending);
    return tb_buf_str(&text);
}

static void add_tool_fields(tb_buf_t *body, int number, uint32_t *seed) {
    if (number == 0)
        tb_json_add_cstring(body, "name", TOOL_NAME);
    else
        tb_buf_printf(body, "\"name\":\"tool_%d\"", number);
    tb_json_add_string(body, "description",
                       make_text(prose, TOOL_DESCRIPTION_SIZE, seed, TB_STR("")));
    tb_json_add_raw(
        body, work.speaks_messages ? "input_schema" : "parameters",
        TB_STR("{\"type\":\"object\",\"properties\":{\"path\":{\"type\":\"string\",\"description\":"
               "\"The absolute path\"},\"limit\":{\"type\":\"integer\",\"description\":\"The most "
               "lines\"}},\"required\":[\"path\"],\"additionalProperties\":false}"));
}

static void add_tool(tb_buf_t *body, int number, uint32_t *seed) {
    TB_JSON_IN_OBJECT (body, NULL) {
        if (work.speaks_messages) {
            add_tool_fields(body, number, seed);
        } else {
            tb_json_add_cstring(body, "type", "function");
            TB_JSON_IN_OBJECT (body, "function")
                add_tool_fields(body, number, seed);
        }
    }
}

static void add_message(tb_buf_t *body, const char *role, tb_str_t text) {
    TB_JSON_IN_OBJECT (body, NULL) {
        tb_json_add_cstring(body, "role", role);
        tb_json_add_string(body, "content", text);
    }
}

void session_begin(tb_buf_t *body, uint32_t *seed) {
    tb_buf_puts(body, "{\"model\":\"gpt-4o-mini\",\"stream\":true,\"max_tokens\":4096");
    TB_JSON_IN_ARRAY (body, "tools")
        for (int number = 0; number < TOOL_COUNT; number++)
            add_tool(body, number, seed);
    const tb_str_t system = make_text(prose, work.system_size, seed, TB_STR(""));
    if (work.speaks_messages)
        tb_json_add_string(body, "system", system);
    tb_json_open_array(body, "messages");
    if (!work.speaks_messages)
        add_message(body, "system", system);
    add_message(body, "user", work.message);
}

void session_add_turn(tb_buf_t *body, uint32_t *seed, tb_str_t answer, tb_str_t call_id) {
    if (work.speaks_messages)
        tb_buf_printf(body,
                      ",{\"role\":\"assistant\",\"content\":[{\"type\":\"text\",\"text\":\"%.*s\"},"
                      "{\"type\":\"tool_use\",\"id\":\"%.*s\",\"name\":\"" TOOL_NAME "\","
                      "\"input\":" TOOL_INPUT "}]},{\"role\":\"user\",\"content\":[{\"type\":"
                      "\"tool_result\",\"tool_use_id\":\"%.*s\"",
                      TB_FMT(answer), TB_FMT(call_id), TB_FMT(call_id));
    else
        tb_buf_printf(body,
                      ",{\"role\":\"assistant\",\"content\":\"%.*s\",\"tool_calls\":[{\"id\":"
                      "\"%.*s\"," CHAT_CALL_FIELDS
                      "}]},{\"role\":\"tool\",\"tool_call_id\":\"%.*s\"",
                      TB_FMT(answer), TB_FMT(call_id), TB_FMT(call_id));
    tb_json_add_string(body, "content", make_text(code, work.result_size, seed, work.message));
    tb_buf_puts(body, work.speaks_messages ? "}]}" : "}");
}
