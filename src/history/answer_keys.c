/* A history is read as runs: messages of the assistant that follow each other are one answer, as in
 * Responses, and so is all that lies between two answers. System messages, thinking and the results
 * of tools are left out, since agents rewrite those.
 *
 * Keys are stored in logs, so a change to what they cover makes earlier answers unknown. */
#include "history/answer_keys.h"

#include "history/meaning.h"
#include "json/json.h"

#include <stdio.h>

#define ANSWERS_TRIED 4
#define ITEMS_TRIED 4 /* In each answer. */
#define CALLS_TRIED 2
#define CALLS_WITH_KEYS 8
#define KEYS_OF_ANSWER (ITEMS_TRIED + CALLS_TRIED + 2)
/* A shorter answer, such as "Done.", is too common to tell a conversation without its history. */
#define TELLING_SIZE 100

_Static_assert(ANSWERS_TRIED *KEYS_OF_ANSWER <= TB_ANSWER_KEYS_MAX, "the keys fit one lookup");

/* What a hash covers of one run. */
typedef struct {
    tb_buf_t text, calls;
} run_t;

/* `kind` keeps the hashes of different things apart. */
static tb_hash_t hash_of(const char *kind, tb_str_t a, tb_str_t b) {
    char head[64];
    snprintf(head, sizeof head, "%s %zu:", kind, a.len);
    const tb_str_t parts[] = {tb_str(head), a, b};
    return tb_sha256_joined(parts, TB_COUNT(parts));
}

static tb_answer_key_t key_of(const char *kind, tb_str_t a, tb_str_t b) {
    const tb_hash_t hash = hash_of(kind, a, b);
    tb_answer_key_t key;
    tb_str_copy(key.hex, sizeof key.hex, tb_str(hash.hex));
    return key;
}

tb_answer_key_t tb_answer_key_of_id(tb_str_t id) {
    return key_of("id", id, TB_STR(""));
}

/* Gemini's calls have no ids that agents keep, but their input comes back unchanged. In the other
 * protocols it is the other way round. */
static void add_to_run(tb_protocol_t protocol, const tb_message_t *msg, run_t *run) {
    if (msg->role != TB_TOOL)
        tb_meaning_add_text(&run->text, msg);
    for (size_t i = 0; i < msg->call_count; i++) {
        tb_meaning_add_exact(&run->calls, msg->calls[i].name);
        if (protocol == TB_PROTOCOL_GEMINI)
            tb_meaning_add_json(&run->calls, msg->calls[i].input);
    }
}

/* Writes at most `max` keys, and returns how many. */
static size_t put_call_keys(tb_protocol_t protocol, const tb_message_t *msg, size_t max,
                            tb_answer_key_t *keys) {
    size_t count = 0;
    for (size_t i = 0; protocol != TB_PROTOCOL_GEMINI && i < msg->call_count && count < max; i++)
        if (msg->calls[i].id.len > 0)
            keys[count++] = key_of("call", msg->calls[i].id, msg->calls[i].name);
    return count;
}

static tb_hash_t hash_of_run(const run_t *run) {
    return hash_of("run", tb_buf_str(&run->text), tb_buf_str(&run->calls));
}

/* Writes at most two keys, and returns how many. */
static size_t put_content_keys(const run_t *answer, const tb_answer_context_t *context,
                               tb_answer_key_t *keys) {
    const size_t size = answer->text.len + answer->calls.len;
    const tb_hash_t hash = hash_of_run(answer);
    size_t count = 0;
    if (size > 0)
        keys[count++] = key_of("history", tb_str(context->history.hex), tb_str(hash.hex));
    if (size >= TELLING_SIZE)
        keys[count++] = key_of("last", tb_str(context->last_message.hex), tb_str(hash.hex));
    return count;
}

static void free_run(run_t *run) {
    tb_buf_free(&run->text);
    tb_buf_free(&run->calls);
}

size_t tb_answer_keys_given(tb_protocol_t protocol, const tb_answer_context_t *context,
                            const tb_message_t *answer, tb_answer_key_t keys[TB_ANSWER_KEYS_MAX]) {
    run_t run = {0};
    add_to_run(protocol, answer, &run);
    size_t count = put_call_keys(protocol, answer, CALLS_WITH_KEYS, keys);
    count += put_content_keys(&run, context, keys + count);
    free_run(&run);
    /* An agent may send the answer back with its prefill, or without. */
    if (context->prefill_text.len + context->prefill_calls.len > 0) {
        run_t joined = {0};
        tb_buf_add(&joined.text, context->prefill_text);
        tb_buf_add(&joined.calls, context->prefill_calls);
        add_to_run(protocol, answer, &joined);
        count += put_content_keys(&joined, context, keys + count);
        free_run(&joined);
    }
    return count;
}

/* ---- The answers in a request ---- */

/* A run of the request's messages. It may have system messages among them, which do not count. */
typedef struct {
    const tb_sent_message_t *first, *end;
    tb_answer_context_t context; /* Of the history before it. */
} span_t;

static bool is_assistants(const tb_sent_message_t *sent) {
    return sent->msg.role == TB_ASSISTANT;
}

static run_t read_run(tb_protocol_t protocol, const span_t *span) {
    run_t run = {0};
    for (const tb_sent_message_t *sent = span->first; sent < span->end; sent++)
        if (!sent->is_system)
            add_to_run(protocol, &sent->msg, &run);
    return run;
}

/* Reads the run that starts at `*at` or after it, but not its context. False at the end. */
static bool next_run(const tb_sent_messages_t *messages, size_t *at, span_t *span) {
    const tb_sent_message_t *items = messages->items;
    while (*at < messages->count && items[*at].is_system)
        ++*at;
    if (*at == messages->count)
        return false;
    span->first = &items[*at];
    while (*at < messages->count &&
           (items[*at].is_system || is_assistants(&items[*at]) == is_assistants(span->first)))
        ++*at;
    span->end = items + *at;
    return true;
}

static size_t put_id_keys(tb_protocol_t protocol, const span_t *answer, tb_answer_key_t *keys) {
    size_t count = 0;
    for (const tb_sent_message_t *sent = answer->first; sent < answer->end; sent++)
        if (sent->item_id.len > 0 && !sent->is_system && count < ITEMS_TRIED)
            keys[count++] = tb_answer_key_of_id(sent->item_id);
    const size_t max = count + CALLS_TRIED;
    for (const tb_sent_message_t *sent = answer->first; sent < answer->end; sent++)
        count += put_call_keys(protocol, &sent->msg, max - count, keys + count);
    return count;
}

static size_t put_run_keys(tb_protocol_t protocol, const span_t *answer, tb_answer_key_t *keys) {
    run_t run = read_run(protocol, answer);
    const size_t count = put_content_keys(&run, &answer->context, keys);
    free_run(&run);
    return count;
}

static void advance(tb_protocol_t protocol, const span_t *span, tb_answer_context_t *context) {
    run_t run = read_run(protocol, span);
    context->last_message = hash_of_run(&run);
    context->history = hash_of(is_assistants(span->first) ? "assistant" : "user",
                               tb_str(context->history.hex), tb_str(context->last_message.hex));
    free_run(&run);
}

static void keep_prefill(tb_pool_t *pool, tb_protocol_t protocol, const span_t *span,
                         tb_answer_context_t *context) {
    run_t run = read_run(protocol, span);
    context->prefill_text = tb_pool_copy(pool, tb_buf_str(&run.text));
    context->prefill_calls = tb_pool_copy(pool, tb_buf_str(&run.calls));
    free_run(&run);
}

size_t tb_answer_keys_carried(tb_pool_t *pool, tb_protocol_t protocol,
                              const tb_sent_messages_t *messages,
                              tb_answer_key_t keys[TB_ANSWER_KEYS_MAX],
                              tb_answer_context_t *context) {
    *context = (tb_answer_context_t){0};
    span_t newest[ANSWERS_TRIED];
    size_t answer_count = 0;
    span_t span;
    for (size_t at = 0; next_run(messages, &at, &span);) {
        span.context = *context;
        if (is_assistants(span.first))
            newest[answer_count++ % ANSWERS_TRIED] = span;
        if (is_assistants(span.first) && at == messages->count)
            keep_prefill(pool, protocol, &span, context);
        else
            advance(protocol, &span, context);
    }
    size_t count = 0;
    for (size_t back = 1; back <= ANSWERS_TRIED && back <= answer_count; back++) {
        const span_t *answer = &newest[(answer_count - back) % ANSWERS_TRIED];
        count += put_id_keys(protocol, answer, keys + count);
        count += put_run_keys(protocol, answer, keys + count);
    }
    return count;
}

/* Some servers give the same call ids in every answer, so here the content's keys come first. */
tb_carried_answer_t *tb_answers_carried(tb_pool_t *pool, tb_protocol_t protocol,
                                        const tb_sent_messages_t *messages, size_t *count) {
    tb_carried_answer_t *answers = TB_NEW(pool, tb_carried_answer_t, (messages->count + 1) / 2);
    *count = 0;
    span_t span = {0};
    for (size_t at = 0; next_run(messages, &at, &span); advance(protocol, &span, &span.context)) {
        if (!is_assistants(span.first))
            continue;
        tb_answer_key_t *keys = TB_NEW(pool, tb_answer_key_t, KEYS_OF_ANSWER);
        size_t key_count = put_run_keys(protocol, &span, keys);
        key_count += put_id_keys(protocol, &span, keys + key_count);
        answers[(*count)++] =
            (tb_carried_answer_t){(size_t)(span.first - messages->items), at, keys, key_count};
    }
    return answers;
}
