/* The name of a request's conversation, where no logged answer tells it. */
#pragma once

#include "history/layout.h"
#include "http/head.h"
#include "protocol/protocol.h"

/* From our own header, or else a client program's session header. `name` is "" if there is none. */
bool tb_conversation_of_head(const tb_http_head_t *head, char name[TB_CONVERSATION_SIZE],
                             tb_api_error_t *error);
/* A new name, such as 20260102-030405-1f2e3d4c5b6a. Such names sort by time. */
void tb_conversation_new_name(char name[TB_CONVERSATION_SIZE]);
