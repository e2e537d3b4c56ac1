#include "history/tool_name.h"

#include "core/crypto.h"

#include <string.h>

#define NAME_HASH_LEN 10

tb_str_t tb_tool_name_legalize(tb_pool_t *pool, tb_str_t name, tb_name_rules_t rules) {
    const bool bad_start =
        rules.starts_with_letter && name.len > 0 && strchr("0123456789-", name.ptr[0]);
    if (name.len > 0 && name.len <= rules.max && !bad_start && tb_str_is_word(name, "_-"))
        return name;
    /* The part that is kept tells the model what the tool is; the hash keeps two names apart. */
    const size_t room = rules.max - bad_start - NAME_HASH_LEN - 1;
    char *kept = tb_pool_alloc(pool, room + 1);
    for (size_t i = 0; i < name.len && i < room; i++)
        kept[i] = (char)(tb_str_is_word((tb_str_t){name.ptr + i, 1}, "-") ? name.ptr[i] : '_');
    return tb_pool_printf(pool, "%s%s_%.*s", bad_start ? "_" : "", kept, NAME_HASH_LEN,
                          tb_sha256(name).hex);
}
