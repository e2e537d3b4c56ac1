/* Which model gave each answer of a conversation of relayed turns, by the answers' keys
 * (history/answer_keys.h). Signed or encrypted reasoning may go back only to that model. */
#pragma once

#include "history/relayed_record.h"

typedef struct tb_given_answers tb_given_answers_t;

typedef struct {
    tb_str_t model;
    tb_str_t state; /* The provider state of a translated answer, which its agent never had. */
} tb_given_answer_t;

tb_given_answers_t *tb_given_answers_new(void);
void tb_given_answers_free(tb_given_answers_t *answers);
size_t tb_given_answers_bytes(const tb_given_answers_t *answers);
void tb_given_answers_add(tb_given_answers_t *answers, const tb_record_t *ending);

/* The newest answer that has the first known one of these keys, or NULL. */
const tb_given_answer_t *tb_given_answers_find(const tb_given_answers_t *answers,
                                               const tb_answer_key_t *keys, size_t count);
bool tb_given_answers_are_all_from(const tb_given_answers_t *answers, tb_str_t model);
bool tb_given_answers_have_states(const tb_given_answers_t *answers);
