#include "history/piece_text.h"

#include "history/relayed_record.h"

#define CACHE_MARK_SIZE_MAX 128

typedef struct {
    tb_buf_t *out;
    tb_pool_t *sorting; /* Set if members are to be sorted. */
} writer_t;

bool tb_is_cache_mark(const tb_json_t *member) {
    return member && member->span.len <= CACHE_MARK_SIZE_MAX &&
           tb_str_is(member->key, TB_CACHE_MARK_KEY);
}

/* `levels` counts the levels of objects, from this value down, whose cache marks are left out.
 * NOLINTBEGIN(misc-no-recursion): no deeper than the reader's limit. */
static void put_value(const writer_t *writer, const tb_json_t *value, size_t levels);

static void put_member(const writer_t *writer, const tb_json_t *member, size_t levels) {
    if (levels > 0 && tb_is_cache_mark(member))
        return;
    const bool has_blocks =
        levels > 1 && member->type == TB_JSON_ARRAY && tb_str_is(member->key, "content");
    tb_json_add_raw(writer->out, NULL, member->key_span);
    tb_buf_puts(writer->out, ":");
    put_value(writer, member, has_blocks ? levels - 1 : 0);
}

static void put_members(const writer_t *writer, const tb_json_t *object, size_t levels) {
    if (!writer->sorting) {
        TB_JSON_EACH_MEMBER (member, object)
            put_member(writer, member, levels);
        return;
    }
    size_t count;
    const tb_json_t **members = tb_json_distinct_members(writer->sorting, object, &count);
    for (size_t i = 0; i < count; i++)
        put_member(writer, members[i], levels);
}

static void put_value(const writer_t *writer, const tb_json_t *value, size_t levels) {
    if (value->type == TB_JSON_OBJECT) {
        TB_JSON_IN_OBJECT (writer->out, NULL)
            put_members(writer, value, levels);
    } else if (value->type == TB_JSON_ARRAY) {
        TB_JSON_IN_ARRAY (writer->out, NULL)
            TB_JSON_EACH_ITEM (item, value)
                put_value(writer, item, item->type == TB_JSON_OBJECT ? levels : 0);
    } else {
        tb_json_add_raw(writer->out, NULL, value->span);
    }
}
/* NOLINTEND(misc-no-recursion) */

static void put_piece(const writer_t *writer, const tb_json_t *value, bool drops_marks) {
    put_value(writer, value,
              drops_marks && value->type == TB_JSON_OBJECT ? TB_CACHE_MARK_DEPTH : 0);
}

void tb_piece_write(tb_buf_t *out, const tb_json_t *value, bool drops_marks) {
    put_piece(&(writer_t){.out = out}, value, drops_marks);
}

tb_hash_t tb_piece_hash(const tb_json_t *value, bool drops_marks) {
    tb_buf_t sorted = {0};
    tb_buf_reserve(&sorted, value->span.len);
    const writer_t writer = {&sorted, tb_pool_new()};
    put_piece(&writer, value, drops_marks);
    const tb_hash_t hash = tb_sha256(tb_buf_str(&sorted));
    tb_pool_free(writer.sorting);
    tb_buf_free(&sorted);
    return hash;
}
