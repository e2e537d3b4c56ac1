/* Which model gave each answer of a conversation of relayed turns, by the answers' keys
 * (history/answer_keys.h). Signed or encrypted reasoning may go back only to that model. */
#pragma once

#include "conversation/point_codec.h"
#include "history/relayed_record.h"

typedef struct tb_given_answers tb_given_answers_t;

typedef struct {
    tb_str_t model;
    tb_str_t state; /* The provider state of a translated answer, which its agent never had. */
    uint64_t turn;
    struct tb_answer_row **rows; /* One for each of its keys. */
    size_t key_count;
} tb_given_answer_t;

tb_given_answers_t *tb_given_answers_new(void);
void tb_given_answers_free(tb_given_answers_t *answers);
size_t tb_given_answers_bytes(const tb_given_answers_t *answers);
/* NULL if the record has no keys. */
const tb_given_answer_t *tb_given_answers_add(tb_given_answers_t *answers,
                                              const tb_record_t *ending);

/* The newest answer that has the first known one of these keys, or NULL. */
const tb_given_answer_t *tb_given_answers_find(const tb_given_answers_t *answers,
                                               const tb_answer_key_t *keys, size_t count);
bool tb_given_answers_are_all_from(const tb_given_answers_t *answers, tb_str_t model);
bool tb_given_answers_have_states(const tb_given_answers_t *answers);
bool tb_given_answers_have_several_models(const tb_given_answers_t *answers);

/* ---- Saved points, which leave the older answers out ---- */

/* Whether tb_given_answers_find might give another result if no answer were left out. */
bool tb_given_answers_may_lack(const tb_given_answers_t *answers, const tb_answer_key_t *keys,
                               size_t count);
/* False once a later answer has had the same key. */
bool tb_given_answer_has_key(const tb_given_answer_t *answer, size_t index);
void tb_given_answers_forget_key(tb_given_answers_t *answers, const tb_answer_key_t *key);
/* Writes or reads what is known of all answers, also of those that are left out. */
void tb_given_answers_point(tb_given_answers_t *answers, bool is_partial, tb_point_codec_t *codec);
