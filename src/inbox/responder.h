/* Stands in for an agent where none has ever subscribed. A responder answers one channel message,
 * with no tools, and retries as history/retry.h says. The message's id is the turn's request id, so
 * after a restart a logged answer is replayed, and not paid for again. */
#pragma once

#include "inbox/inbox.h"

typedef struct tb_responder tb_responder_t;

/* Keeps the pointer `channel`, for the process log. */
tb_responder_t *tb_responder_new(tb_host_t *host, tb_turns_t *turns, const char *channel);
void tb_responder_free(tb_responder_t *responder); /* It must have no open turn. */
/* For the message's `stand_in`. */
tb_subscriber_t *tb_responder_subscriber(tb_responder_t *responder);
/* Opens the next turn, if one is due. A callback must not open a turn, so this waits for a tick. */
void tb_responder_tick(tb_responder_t *responder);
bool tb_responder_has_open_turn(const tb_responder_t *responder);
