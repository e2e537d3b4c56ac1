/* The id of a request's conversation, where no logged answer tells it. */
#pragma once

#include "history/layout.h"
#include "http/head.h"
#include "protocol/protocol.h"

/* From our own header, or else a client program's session header. `id` is "" if there is none. */
bool tb_conversation_of_head(const tb_http_head_t *head, tb_str_t client,
                             char id[TB_CONVERSATION_SIZE], tb_api_error_t *error);
/* With a new name, such as 20260102-030405-1f2e3d4c5b6a. Such names sort by time. */
void tb_conversation_new_id(tb_str_t client, char id[TB_CONVERSATION_SIZE]);
