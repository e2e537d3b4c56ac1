#include "store/inbox_changes.h"

#include "history/limits.h"
#include "store/inbox_db.h"
#include "store/protocol.h"
#include "json/skim.h"

bool tb_inbox_changes_are_valid(const tb_json_t *changes) {
    TB_JSON_EACH_ITEM (pair, changes) {
        const tb_str_t key = tb_json_string(tb_json_first_item(pair));
        if (tb_json_item_count(pair) != 2 || key.len == 0 || key.len >= TB_INBOX_KEY_SIZE ||
            !tb_str_is_word(key, "/"))
            return false;
    }
    return tb_json_is(changes, TB_JSON_ARRAY);
}

void tb_inbox_summarize(tb_buf_t *summary, tb_str_t value) {
    if (value.len <= TB_SMALL_CONTENT_MAX)
        return;
    size_t content_size = 0;
    tb_json_skim_t skim = tb_json_skim(value);
    tb_buf_puts(summary, "{");
    for (tb_str_t key, member; tb_json_skim_next(&skim, &key, &member);)
        if (tb_str_is(key, "content"))
            content_size = member.len;
        else
            tb_buf_printf(summary, "\"%.*s\":%.*s,", TB_FMT(key), TB_FMT(member));
    tb_buf_printf(summary, "\"content_size\":%zu}", content_size);
    if (!skim.is_whole || content_size <= TB_SMALL_CONTENT_MAX)
        tb_buf_free(summary);
}

uint64_t tb_inbox_read_offset(const tb_ipc_msg_t *request) {
    uint64_t offset = 0;
    if (request->body.len == sizeof offset)
        memcpy(&offset, request->body.ptr, sizeof offset);
    return offset;
}

void tb_inbox_send_part(tb_ipc_t *server, const tb_ipc_msg_t *request, tb_buf_t *contents) {
    const uint64_t offset = tb_inbox_read_offset(request);
    tb_str_t part =
        tb_str_skip(tb_buf_str(contents), offset < contents->len ? offset : contents->len);
    if (part.len > TB_INBOX_PART_SIZE)
        part.len = TB_INBOX_PART_SIZE;
    tb_ipc_send(server, &(tb_ipc_msg_t){TB_IPC_DONE, .id = request->id, .body = part});
    if (part.len < TB_INBOX_PART_SIZE)
        tb_buf_free(contents);
}
