#include "provider/think_tags.h"

#include "core/utf8.h"

static const struct {
    const char *opening, *closing;
    /* Prompts also ask for this tag, in order to read what is in it. It is then text. */
    bool may_be_asked_for;
} pairs[] = {
    {"<think>", "</think>", false},           /* DeepSeek, Qwen, GLM, MiniMax */
    {"[THINK]", "[/THINK]", false},           /* Magistral */
    {"◁think▷", "◁/think▷", false},           /* Kimi */
    {"<seed:think>", "</seed:think>", false}, /* Seed */
    {"<thinking>", "</thinking>", true},      /* Nova */
    {"<thought>", "</thought>", true},        /* Gemma, EXAONE */
    {"<reasoning>", "</reasoning>", true},    /* gpt-oss on Bedrock */
};

static bool is_in_prompt(const tb_assignment_t *assignment, const char *tag) {
    for (size_t i = 0; i < assignment->message_count; i++) {
        const tb_message_t *msg = &assignment->messages[i];
        for (size_t k = 0; msg->role == TB_USER && k < msg->block_count; k++)
            if (msg->blocks[k].type == TB_TEXT && tb_str_has(msg->blocks[k].data, tag))
                return true;
    }
    return tb_str_has(assignment->system, tag);
}

void tb_think_tags_expect(tb_think_tags_t *filter, const tb_assignment_t *assignment) {
    for (size_t i = 0; i < TB_COUNT(pairs); i++)
        if (!pairs[i].may_be_asked_for || !is_in_prompt(assignment, pairs[i].opening))
            filter->tags |= 1U << i;
}

static bool may_become(tb_str_t text, const char *tag) {
    return text.len < strlen(tag) && (text.len == 0 || memcmp(text.ptr, tag, text.len) == 0);
}

/* Skips reasoning. Returns false if it goes on; `rest` is then what may begin its closing tag. */
static bool skip_reasoning(tb_think_tags_t *filter, tb_str_t *rest) {
    const size_t len = strlen(filter->closing);
    const char *found = rest->len > 0 ? memmem(rest->ptr, rest->len, filter->closing, len) : NULL;
    const tb_str_t reasoning = found ? (tb_str_t){rest->ptr, (size_t)(found - rest->ptr)}
                                     : tb_utf8_cut(*rest, rest->len > len ? rest->len - len : 0);
    tb_buf_add(&filter->reasoning, reasoning);
    *rest = tb_str_skip(*rest, reasoning.len);
    if (!found)
        return false;
    *rest = tb_str_skip(*rest, len);
    filter->closing = NULL;
    return true;
}

/* Skips white space and a tag, or returns false. If no tag can come any more, `tags` becomes 0.
 * A closing tag may come first, where the model's template holds the opening one. */
static bool skip_tag(tb_think_tags_t *filter, tb_str_t *rest) {
    while (filter->blank_len < rest->len &&
           tb_str_trim((tb_str_t){rest->ptr + filter->blank_len, 1}).len == 0)
        filter->blank_len++;
    const tb_str_t start = tb_str_skip(*rest, filter->blank_len);
    if (filter->follows_tag) {
        *rest = start;
        filter->blank_len = 0;
    }
    bool may_come = false;
    for (size_t i = 0; i < TB_COUNT(pairs); i++) {
        if (!(filter->tags & 1U << i))
            continue;
        if (tb_str_starts(start, pairs[i].opening) || tb_str_starts(start, pairs[i].closing)) {
            *rest = start;
            if (tb_str_starts(start, pairs[i].opening))
                *rest = tb_str_skip(start, strlen(pairs[i].opening));
            filter->closing = pairs[i].closing;
            filter->follows_tag = true;
            filter->blank_len = 0;
            return true;
        }
        may_come |= may_become(start, pairs[i].opening) || may_become(start, pairs[i].closing);
    }
    if (!may_come)
        filter->tags = 0;
    return false;
}

tb_str_t tb_think_tags_add(tb_think_tags_t *filter, tb_str_t text) {
    if (!filter->tags)
        return text;
    tb_buf_add(&filter->held, text);
    tb_str_t rest = tb_buf_str(&filter->held);
    for (bool has_moved = true; has_moved;)
        has_moved = filter->closing ? skip_reasoning(filter, &rest) : skip_tag(filter, &rest);
    if (!filter->tags)
        return rest;
    if (rest.len < filter->held.len)
        tb_buf_consume(&filter->held, filter->held.len - rest.len);
    return TB_STR("");
}

/* Reasoning that is never closed is still reasoning. */
tb_str_t tb_think_tags_end(tb_think_tags_t *filter) {
    if (filter->closing) {
        tb_buf_add(&filter->reasoning, tb_buf_str(&filter->held));
        filter->held.len = 0;
    }
    if (!filter->tags || filter->closing)
        return TB_STR("");
    filter->tags = 0;
    return tb_buf_str(&filter->held);
}

void tb_think_tags_free(tb_think_tags_t *filter) {
    tb_buf_free(&filter->held);
    tb_buf_free(&filter->reasoning);
}
