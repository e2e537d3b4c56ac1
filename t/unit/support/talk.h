/* Drives a provider with no network. In all JSON here, ' stands for ". */
#pragma once

#include "provider/completion.h"
#include "unit.h"

typedef struct {
    tb_pool_t *pool;
    tb_target_t target;
    tb_assignment_t assignment; /* Starts with no messages. */
    tb_completion_t *completion;
    tb_post_t post;
    /* What was passed on: text as it is, a call's start as <ID NAME>, and its input as it is. */
    tb_buf_t events;
} tb_talk_t;

/* The `*state` of a TB_TALK_TEST. */
int tb_talk_setup(void **state);
int tb_talk_teardown(void **state);
#define TB_TALK_TEST(function)                                                                     \
    cmocka_unit_test_setup_teardown(function, tb_talk_setup, tb_talk_teardown)

tb_talk_t *tb_talk_with(void **state, const tb_provider_t *provider);
tb_str_t tb_talk_json(tb_talk_t *talk, const char *text);

/* These add to the conversation. `text` may be NULL. */
tb_message_t *tb_talk_say(tb_talk_t *talk, tb_role_t role, const char *text);
tb_message_t *tb_talk_result(tb_talk_t *talk, const char *id, const char *text);
void tb_talk_add_call(tb_talk_t *talk, tb_message_t *msg, const char *id, const char *name);
/* A PNG's header, padded to `size` bytes. */
void tb_talk_add_image(tb_talk_t *talk, tb_message_t *msg, uint16_t side, size_t size);
void tb_talk_add_tool(tb_talk_t *talk, const char *name, const char *schema);
tb_message_t *tb_talk_keep_answer(tb_talk_t *talk);

/* Starts a new completion. Returns its request's body, which must be JSON, with ' for ". */
tb_str_t tb_talk_request(tb_talk_t *talk);
/* Feeds one event for each line of `lines`, under status 200. */
void tb_talk_feed(tb_talk_t *talk, const char *lines);
/* These end the body, and check the type of the ending. */
const tb_answer_t *tb_talk_answer(tb_talk_t *talk);
const tb_turn_error_t *tb_talk_error(tb_talk_t *talk);
tb_str_t tb_talk_events(tb_talk_t *talk); /* With ' for ". */
size_t tb_talk_count(tb_str_t text, const char *part);
