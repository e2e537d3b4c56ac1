/* The tool loops that a subscriber runs by itself, for no message from the inbox. Between two turns
 * of such a loop the conversation looks idle, but a message delivered then would come between a
 * call and its result. So the conversation is reserved until the loop goes on or times out. */
#pragma once

#include "conversation/conversation.h"

typedef struct tb_tool_loops tb_tool_loops_t;

/* A conversation that leaves `conversations` loses its reservation. */
tb_tool_loops_t *tb_tool_loops_new(tb_host_t *host, tb_conversation_cache_t *conversations);
void tb_tool_loops_free(tb_tool_loops_t *loops);

/* `subscriber` is the number that the inbox gave it. */
void tb_tool_loop_reserve(tb_tool_loops_t *loops, const char *conversation, uint64_t subscriber,
                          tb_ms_t duration);
/* Gives a reservation a new duration, from now. Does nothing if the conversation has none. */
void tb_tool_loop_set_duration(tb_tool_loops_t *loops, const char *conversation, tb_ms_t duration);
void tb_tool_loop_end(tb_tool_loops_t *loops, const char *conversation);
/* If it returns true, it also asks for a tick at the end of the reservation. */
bool tb_tool_loop_is_running(tb_tool_loops_t *loops, const char *conversation, uint64_t subscriber);
