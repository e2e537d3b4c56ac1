#include "provider/schema_ref.h"

#include <ctype.h>
#include <stdlib.h>

#define STEPS_MAX 2000000

/* Takes "/name" from the start of `path`, and returns the name without its escapes. */
static tb_str_t take_name(tb_pool_t *pool, tb_str_t *path) {
    size_t end = 1, len = 0;
    while (end < path->len && path->ptr[end] != '/')
        end++;
    char *name = tb_pool_alloc(pool, end);
    for (const char *at = path->ptr + 1, *stop = path->ptr + end; at < stop; at++) {
        if (*at == '~' && stop - at > 1) {
            name[len++] = *++at == '1' ? '/' : '~';
        } else if (*at == '%' && stop - at > 2 && isxdigit((unsigned char)at[1]) &&
                   isxdigit((unsigned char)at[2])) {
            name[len++] = (char)strtol((char[]){at[1], at[2], '\0'}, NULL, 16);
            at += 2;
        } else {
            name[len++] = *at;
        }
    }
    *path = tb_str_skip(*path, end);
    return (tb_str_t){name, len};
}

static const tb_json_t *find_child(const tb_json_t *parent, tb_str_t name) {
    const tb_json_t *found = NULL;
    TB_JSON_EACH_MEMBER (member, parent)
        if (tb_str_eq(member->key, name))
            found = member;
    if (!tb_json_is(parent, TB_JSON_ARRAY) || name.len == 0 ||
        strspn(name.ptr, "0123456789") != name.len)
        return found;
    found = tb_json_first_item(parent);
    for (size_t index = strtoul(name.ptr, NULL, 10); found && index > 0; index--)
        found = found->next;
    return found;
}

const tb_json_t *tb_schema_ref_find(tb_schema_refs_t *refs, tb_str_t ref) {
    if (!tb_str_is(ref, "#") && !tb_str_starts(ref, "#/"))
        return NULL;
    const tb_json_t *at = refs->root;
    for (tb_str_t path = tb_str_skip(ref, 1); at && path.len > 0;) {
        refs->steps += at->length;
        at = refs->steps <= STEPS_MAX ? find_child(at, take_name(refs->pool, &path)) : NULL;
    }
    return tb_json_is(at, TB_JSON_OBJECT) || tb_json_is(at, TB_JSON_BOOL) ? at : NULL;
}
