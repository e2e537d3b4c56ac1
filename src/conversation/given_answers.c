#include "conversation/given_answers.h"

#include "core/map.h"

typedef struct tb_answer_row {
    tb_answer_key_t key;
    const tb_given_answer_t *answer; /* NULL if that answer is left out. */
} row_t;

struct tb_given_answers {
    tb_pool_t *pool;
    tb_map_t rows;
    size_t row_count;
    tb_str_t last_model;
    bool has_several_models, has_states, is_partial;
};

tb_given_answers_t *tb_given_answers_new(void) {
    tb_pool_t *pool = tb_pool_new();
    tb_given_answers_t *answers = TB_NEW(pool, tb_given_answers_t, 1);
    answers->pool = pool;
    return answers;
}

void tb_given_answers_free(tb_given_answers_t *answers) {
    tb_map_clear(&answers->rows);
    tb_pool_free(answers->pool);
}

size_t tb_given_answers_bytes(const tb_given_answers_t *answers) {
    return tb_pool_size(answers->pool) + answers->row_count * TB_MAP_NODE_SIZE;
}

const tb_given_answer_t *tb_given_answers_add(tb_given_answers_t *answers,
                                              const tb_record_t *ending) {
    const tb_relayed_record_t *relayed = ending->relayed;
    if (relayed->key_count == 0)
        return NULL;
    if (!tb_str_eq(relayed->model, answers->last_model)) {
        answers->has_several_models = answers->last_model.len > 0;
        answers->last_model = tb_pool_copy(answers->pool, relayed->model);
    }
    tb_given_answer_t *answer = TB_NEW(answers->pool, tb_given_answer_t, 1);
    *answer = (tb_given_answer_t){answers->last_model, .turn = ending->turn,
                                  .rows = TB_NEW(answers->pool, row_t *, relayed->key_count),
                                  .key_count = relayed->key_count};
    if (relayed->is_translated && ending->type == TB_RECORD_MESSAGE)
        answer->state = tb_pool_copy(answers->pool, ending->message.msg.provider_state);
    answers->has_states |= answer->state.len > 0;
    for (size_t i = 0; i < relayed->key_count; i++) {
        row_t *row = tb_map_get(&answers->rows, relayed->keys[i].hex);
        if (!row) {
            row = TB_NEW(answers->pool, row_t, 1);
            row->key = relayed->keys[i];
            tb_map_add(&answers->rows, row);
            answers->row_count++;
        }
        row->answer = answer;
        answer->rows[i] = row;
    }
    return answer;
}

const tb_given_answer_t *tb_given_answers_find(const tb_given_answers_t *answers,
                                               const tb_answer_key_t *keys, size_t count) {
    for (size_t i = 0; i < count; i++) {
        const row_t *row = tb_map_get(&answers->rows, keys[i].hex);
        if (row)
            return row->answer;
    }
    return NULL;
}

bool tb_given_answers_are_all_from(const tb_given_answers_t *answers, tb_str_t model) {
    return answers->row_count == 0 ||
           (!answers->has_several_models && tb_str_eq(answers->last_model, model));
}

bool tb_given_answers_have_states(const tb_given_answers_t *answers) {
    return answers->has_states;
}

bool tb_given_answers_have_several_models(const tb_given_answers_t *answers) {
    return answers->has_several_models;
}

/* ---- Saved points ---- */

bool tb_given_answers_may_lack(const tb_given_answers_t *answers, const tb_answer_key_t *keys,
                               size_t count) {
    return answers->is_partial && count > 0 && !tb_given_answers_find(answers, keys, 1);
}

bool tb_given_answer_has_key(const tb_given_answer_t *answer, size_t index) {
    return answer->rows[index]->answer == answer;
}

void tb_given_answers_forget_key(tb_given_answers_t *answers, const tb_answer_key_t *key) {
    row_t *row = tb_map_get(&answers->rows, key->hex);
    if (row)
        row->answer = NULL;
}

/* The newest answer is never left out, so `last_model` is known. */
void tb_given_answers_point(tb_given_answers_t *answers, bool is_partial, tb_point_codec_t *codec) {
    TB_POINT_MEMBER(codec, answers->has_several_models);
    TB_POINT_MEMBER(codec, answers->has_states);
    if (codec->is_reading)
        answers->is_partial = is_partial;
}
