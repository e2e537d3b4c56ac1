#include "history/chat.h"

#include "json/writer.h"

#include <ctype.h>
#include <stdio.h>

#define HASH_DIGITS 16 /* At the end of a conversation's name. */

tb_id_t tb_chat_message_id(tb_str_t channel, tb_str_t chat, tb_str_t message_id) {
    tb_buf_t parts = {0};
    tb_json_quote(&parts, channel);
    tb_json_quote(&parts, chat);
    tb_json_quote(&parts, message_id);
    tb_id_t id;
    tb_str_copy(id.hex, sizeof id.hex, tb_str(tb_sha256(tb_buf_str(&parts)).hex));
    tb_buf_free(&parts);
    return id;
}

static tb_str_t at_most(tb_str_t text, size_t len) {
    return (tb_str_t){text.ptr, text.len < len ? text.len : len};
}

/* The name is for people to read. Its hash keeps apart chats whose names are cut or changed here.
 */
void tb_chat_conversation(char name[TB_CONVERSATION_NAME_MAX + 1], tb_str_t channel,
                          tb_str_t chat) {
    snprintf(name, TB_CONVERSATION_NAME_MAX + 1, "%.*s-%.*s-%." TB_TEXT_OF(HASH_DIGITS) "s",
             TB_FMT(at_most(channel, 40)), TB_FMT(at_most(chat, 60)),
             tb_chat_message_id(channel, chat, TB_STR("")).hex);
    for (; *name; name++)
        if (!isalnum((unsigned char)*name) && *name != '_')
            *name = '-';
}

bool tb_chat_may_have_name(tb_str_t name) {
    size_t digits = 0;
    while (digits < name.len && isxdigit((unsigned char)name.ptr[name.len - 1 - digits]))
        digits++;
    return digits == HASH_DIGITS && name.len > digits && name.ptr[name.len - 1 - digits] == '-';
}

bool tb_chat_belongs_to(const tb_chat_origin_t *origin, tb_str_t id, bool is_sidecar) {
    if (tb_str_eq(origin->conversation, id) ||
        (is_sidecar && tb_str_is(id, TB_DEFAULT_CONVERSATION)))
        return true;
    return origin->conversation.len == 0 &&
           tb_str_eq(origin->own_name, tb_conversation_id_name(id)) &&
           tb_str_eq(tb_client_or_default(origin->client), tb_conversation_id_client(id));
}
