/* The names that follow from a chat: the ids of its messages, and its conversation. */
#pragma once

#include "core/crypto.h"
#include "history/layout.h"

/* The same whenever the same message arrives. With an empty `message_id`, it is the chat's id. */
tb_id_t tb_chat_message_id(tb_str_t channel, tb_str_t chat, tb_str_t message_id);
/* The name of the chat's conversation, for an agent that keeps chats apart. */
void tb_chat_conversation(char name[TB_CONVERSATION_NAME_MAX + 1], tb_str_t channel, tb_str_t chat);
/* False if no chat's conversation has this name. */
bool tb_chat_may_have_name(tb_str_t name);

/* What is known of where a chat's message, or a reply, belongs. */
typedef struct {
    tb_str_t client;       /* Empty means "default". */
    tb_str_t own_name;     /* Of its chat's conversation. May be empty. */
    tb_str_t conversation; /* The id of the one in which an agent last had it. May be empty. */
} tb_chat_origin_t;

/* Whether it is a part of the conversation `id`. In a sidecar, the runtime keeps all chats in the
 * default conversation. */
bool tb_chat_belongs_to(const tb_chat_origin_t *origin, tb_str_t id, bool is_sidecar);
