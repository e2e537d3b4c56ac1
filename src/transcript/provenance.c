/* An answer is remembered as the hashes of its parts: its text, each call, and each other block. */
#include "transcript/provenance.h"

#include "core/map.h"
#include "history/meaning.h"
#include "history/relayed_record.h"
#include "protocol/protocol.h"
#include "protocol/thoughts.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#define TURN_NAME_SIZE 24
#define RECENT_THOUGHTS 16

typedef struct {
    char name[TURN_NAME_SIZE];
    uint64_t turn;
    tb_protocol_t protocol;
    /* The sum of the hashes of its text and calls, whose order in the log is not the answer's. A
     * Responses answer has a second sum, of what its items hold. */
    uint64_t sum, sum_of_items;
    bool has_spoken, has_items;
    tb_str_t cut_text; /* Of an answer that was cut off. Agents keep only its finished blocks. */
    tb_str_t prefill;
} answer_t;

/* Each part has two of these: one named by its hash, and one by its hash and its turn. */
typedef struct {
    char name[sizeof(tb_hash_t) + TURN_NAME_SIZE];
    uint64_t turn;
} part_t;

struct tb_provenance {
    tb_pool_t *pool;
    tb_map_t answers, parts;
    /* Reasoning that streamed may come back in fragments, so the latest is kept as text. */
    struct {
        uint64_t turn;
        tb_buf_t text;
    } recent[RECENT_THOUGHTS];
};

/* The two differ only for a call, whose `loose` hash leaves out its input. */
typedef struct {
    tb_hash_t exact, loose;
} hashes_t;

/* The parts of one or more messages. */
typedef struct {
    hashes_t *hashes;
    size_t count, capacity;
    tb_buf_t text; /* If it is not empty, its hash is the last. */
    uint64_t sum;
} parts_t;

tb_provenance_t *tb_provenance_new(void) {
    tb_pool_t *pool = tb_pool_new();
    tb_provenance_t *provenance = TB_NEW(pool, tb_provenance_t, 1);
    provenance->pool = pool;
    return provenance;
}

void tb_provenance_free(tb_provenance_t *provenance) {
    for (size_t i = 0; i < RECENT_THOUGHTS; i++)
        tb_buf_free(&provenance->recent[i].text);
    tb_map_clear(&provenance->answers);
    tb_map_clear(&provenance->parts);
    tb_pool_free(provenance->pool);
}

/* ---- Parts ---- */

static tb_hash_t hash_of(const char *kind, tb_str_t meaning) {
    tb_buf_t bytes = {0};
    tb_meaning_add_exact(&bytes, tb_str(kind));
    tb_buf_add(&bytes, meaning);
    const tb_hash_t hash = tb_sha256(tb_buf_str(&bytes));
    tb_buf_free(&bytes);
    return hash;
}

/* Returns a number made of the hash, for a sum. */
static uint64_t add_part(parts_t *parts, const char *kind, tb_str_t meaning) {
    const tb_hash_t hash = hash_of(kind, meaning);
    parts->hashes = tb_grow(parts->hashes, parts->count, &parts->capacity, sizeof(hashes_t));
    parts->hashes[parts->count++] = (hashes_t){hash, hash};
    return strtoull(hash.hex + sizeof hash.hex - 1 - 2 * sizeof(uint64_t), NULL, 16);
}

static void add_other_block(parts_t *parts, tb_str_t json) {
    tb_buf_t meaning = {0};
    tb_meaning_add_json(&meaning, json);
    add_part(parts, "block", tb_buf_str(&meaning));
    tb_buf_free(&meaning);
}

static void add_call(parts_t *parts, tb_protocol_t protocol, const tb_tool_call_t *call) {
    tb_pool_t *pool = tb_pool_new();
    tb_buf_t meaning = {0};
    /* Gemini's agents invent ids. */
    tb_meaning_add_exact(&meaning, protocol == TB_PROTOCOL_GEMINI ? TB_STR("") : call->id);
    tb_meaning_add_exact(&meaning, call->name);
    const tb_hash_t loose = hash_of("call's name", tb_buf_str(&meaning));
    tb_meaning_add_json(&meaning, tb_call_input_as_object(pool, call->input));
    parts->sum += add_part(parts, "call", tb_buf_str(&meaning));
    /* With no id, only its input tells one call from another. */
    if (protocol != TB_PROTOCOL_GEMINI && call->id.len > 0)
        parts->hashes[parts->count - 1].loose = loose;
    tb_buf_free(&meaning);
    tb_pool_free(pool);
}

static parts_t parts_of(tb_protocol_t protocol, const tb_message_t *const *messages, size_t count) {
    parts_t parts = {0};
    for (size_t i = 0; i < count; i++) {
        const tb_message_t *msg = messages[i];
        tb_meaning_add_text(&parts.text, msg);
        for (size_t k = 0; k < msg->call_count; k++)
            add_call(&parts, protocol, &msg->calls[k]);
        for (size_t k = 0; k < msg->block_count; k++)
            if (msg->blocks[k].type != TB_TEXT)
                add_other_block(&parts, msg->blocks[k].data);
    }
    if (parts.text.len > 0)
        parts.sum += add_part(&parts, "text", tb_buf_str(&parts.text));
    return parts;
}

static void add_thought(parts_t *parts, tb_str_t text) {
    if (tb_str_trim(text).len > 0)
        add_part(parts, "thought", tb_str_trim(text));
}

static void add_reasoning(parts_t *parts, const tb_json_t *item) {
    static const char *const lists[] = {"summary", "content"};
    add_thought(parts, tb_json_get_string(item, "encrypted_content"));
    for (size_t i = 0; i < TB_COUNT(lists); i++) {
        add_thought(parts, tb_json_get_string(item, lists[i]));
        TB_JSON_EACH_ITEM (part, tb_json_get(item, lists[i]))
            add_thought(parts, part->type == TB_JSON_STRING ? part->string
                                                            : tb_json_get_string(part, "text"));
    }
}

static void free_parts(parts_t *parts) {
    free(parts->hashes);
    tb_buf_free(&parts->text);
}

/* With turn 0, this names the part wherever it occurs. */
static part_t name_part(const tb_hash_t *hash, uint64_t turn) {
    part_t part = {0};
    snprintf(part.name, sizeof part.name, "%s %" PRIu64, hash->hex, turn);
    return part;
}

static part_t *find_part(const tb_provenance_t *provenance, const tb_hash_t *hash, uint64_t turn) {
    const part_t named = name_part(hash, turn);
    return tb_map_get(&provenance->parts, named.name);
}

static part_t *make_part(tb_provenance_t *provenance, const tb_hash_t *hash, uint64_t turn) {
    part_t *part = find_part(provenance, hash, turn);
    if (!part) {
        part = TB_NEW(provenance->pool, part_t, 1);
        *part = name_part(hash, turn);
        tb_map_add(&provenance->parts, part);
    }
    return part;
}

static void remember_hash(tb_provenance_t *provenance, const tb_hash_t *hash, uint64_t turn) {
    make_part(provenance, hash, turn);
    make_part(provenance, hash, 0)->turn = turn;
}

/* Frees `parts`, and returns their sum. */
static uint64_t remember(tb_provenance_t *provenance, uint64_t turn, parts_t parts) {
    for (size_t i = 0; i < parts.count; i++) {
        remember_hash(provenance, &parts.hashes[i].exact, turn);
        remember_hash(provenance, &parts.hashes[i].loose, turn);
    }
    free_parts(&parts);
    return parts.sum;
}

/* ---- Answers ---- */

static answer_t *find_answer(const tb_provenance_t *provenance, uint64_t turn) {
    char name[TURN_NAME_SIZE];
    snprintf(name, sizeof name, "%" PRIu64, turn);
    return tb_map_get(&provenance->answers, name);
}

static answer_t *make_answer(tb_provenance_t *provenance, uint64_t turn) {
    answer_t *answer = find_answer(provenance, turn);
    if (!answer) {
        answer = TB_NEW(provenance->pool, answer_t, 1);
        snprintf(answer->name, sizeof answer->name, "%" PRIu64, turn);
        answer->turn = turn;
        tb_map_add(&provenance->answers, answer);
    }
    return answer;
}

void tb_provenance_begin_turn(tb_provenance_t *provenance, uint64_t turn, tb_protocol_t protocol) {
    make_answer(provenance, turn)->protocol = protocol;
}

void tb_provenance_add_prefill(tb_provenance_t *provenance, uint64_t turn,
                               const tb_message_t *prefill) {
    tb_buf_t text = {0};
    tb_meaning_add_text(&text, prefill);
    make_answer(provenance, turn)->prefill = tb_pool_copy(provenance->pool, tb_buf_str(&text));
    tb_buf_free(&text);
}

void tb_provenance_add_thought(tb_provenance_t *provenance, uint64_t turn, tb_str_t text) {
    parts_t parts = {0};
    add_thought(&parts, text);
    remember(provenance, turn, parts);
    const size_t slot = turn % RECENT_THOUGHTS;
    if (text.len > 0 && turn > provenance->recent[slot].turn) {
        provenance->recent[slot].turn = turn;
        provenance->recent[slot].text.len = 0;
        tb_buf_add(&provenance->recent[slot].text, text);
    }
}

static void add_thoughts(tb_provenance_t *provenance, uint64_t turn, tb_str_t provider_state) {
    tb_pool_t *pool = tb_pool_new();
    const tb_thoughts_t thoughts =
        tb_thoughts_of(tb_json_read(pool, provider_state, &(tb_err_t){0}));
    parts_t parts = {0};
    for (size_t i = 0; i < thoughts.count; i++)
        add_thought(&parts, thoughts.items[i]);
    remember(provenance, turn, parts);
    free(thoughts.items);
    tb_pool_free(pool);
}

void tb_provenance_add(tb_provenance_t *provenance, uint64_t turn, const tb_message_t *given,
                       bool was_cut) {
    answer_t *answer = make_answer(provenance, turn);
    const parts_t parts = parts_of(answer->protocol, &given, 1);
    if (was_cut)
        answer->cut_text = tb_pool_copy(provenance->pool, tb_buf_str(&parts.text));
    answer->has_spoken = true;
    answer->sum += remember(provenance, turn, parts);
    add_thoughts(provenance, turn, given->provider_state);
}

/* An agent may send back the items one by one, or joined. */
static void add_items(tb_provenance_t *provenance, answer_t *answer, const tb_json_t *output) {
    tb_pool_t *pool = tb_pool_new();
    tb_sent_messages_t sent = {0};
    parts_t thoughts = {0};
    TB_JSON_EACH_ITEM (item, output) {
        tb_protocol_read_item(pool, TB_PROTOCOL_RESPONSES, item, &sent);
        if (tb_str_is(tb_json_get_string(item, "type"), "reasoning"))
            add_reasoning(&thoughts, item);
    }
    remember(provenance, answer->turn, thoughts);
    const tb_message_t **messages = TB_NEW(pool, const tb_message_t *, sent.count);
    for (size_t i = 0; i < sent.count; i++) {
        messages[i] = &sent.items[i].msg;
        remember(provenance, answer->turn, parts_of(answer->protocol, &messages[i], 1));
    }
    answer->sum_of_items =
        remember(provenance, answer->turn, parts_of(answer->protocol, messages, sent.count));
    answer->has_items = sent.count > 0;
    tb_pool_free(pool);
}

void tb_provenance_add_output(tb_provenance_t *provenance, uint64_t turn, const tb_json_t *output) {
    answer_t *answer = make_answer(provenance, turn);
    if (answer->protocol == TB_PROTOCOL_RESPONSES) {
        add_items(provenance, answer, output);
        return;
    }
    parts_t parts = {0};
    TB_JSON_EACH_ITEM (item, output)
        add_other_block(&parts, item->span);
    remember(provenance, turn, parts);
}

/* ---- Looking up ---- */

static bool begins_with(tb_str_t text, tb_str_t start) {
    return start.len > 0 && start.len <= text.len && memcmp(text.ptr, start.ptr, start.len) == 0;
}

static bool continues_prefill(const tb_provenance_t *provenance, const answer_t *answer,
                              tb_str_t text) {
    if (!begins_with(text, answer->prefill))
        return false;
    const tb_hash_t rest = hash_of("text", tb_str_skip(text, answer->prefill.len));
    return find_part(provenance, &rest, answer->turn) != NULL;
}

static tb_given_t compare_part(const tb_provenance_t *provenance, const answer_t *answer,
                               const parts_t *parts, size_t at) {
    if (find_part(provenance, &parts->hashes[at].exact, answer->turn))
        return TB_GIVEN_IN_PART;
    if (find_part(provenance, &parts->hashes[at].loose, answer->turn))
        return TB_GIVEN_WITH_OTHER_INPUT;
    const tb_str_t text = at + 1 == parts->count ? tb_buf_str(&parts->text) : TB_STR("");
    if (begins_with(answer->cut_text, text))
        return TB_GIVEN_IN_PART;
    return continues_prefill(provenance, answer, text) ? TB_GIVEN_AFTER_PREFILL : TB_GIVEN_NOT;
}

static tb_origin_t compare(const tb_provenance_t *provenance, const parts_t *parts, uint64_t turn) {
    const answer_t *answer = find_answer(provenance, turn);
    if (!answer || !answer->has_spoken)
        return (tb_origin_t){TB_GIVEN_NOT, 0};
    tb_given_t worst = TB_GIVEN_IN_PART;
    for (size_t i = 0; i < parts->count && worst != TB_GIVEN_NOT; i++) {
        const tb_given_t given = compare_part(provenance, answer, parts, i);
        worst = given < worst ? given : worst;
    }
    if (worst < TB_GIVEN_IN_PART)
        return (tb_origin_t){worst, turn};
    if (parts->sum == answer->sum || (answer->has_items && parts->sum == answer->sum_of_items))
        return (tb_origin_t){TB_GIVEN_WHOLE, turn};
    return (tb_origin_t){parts->count > 0 ? TB_GIVEN_IN_PART : TB_GIVEN_NOT, turn};
}

tb_origin_t tb_provenance_find(const tb_provenance_t *provenance, tb_protocol_t protocol,
                               const tb_message_t *const *messages, size_t count,
                               uint64_t likely_turn) {
    parts_t parts = parts_of(protocol, messages, count);
    tb_origin_t origin = compare(provenance, &parts, likely_turn);
    const part_t *first = parts.count > 0 ? find_part(provenance, &parts.hashes[0].exact, 0) : NULL;
    if (!first && parts.count > 0)
        first = find_part(provenance, &parts.hashes[0].loose, 0);
    if (first) {
        const tb_origin_t latest = compare(provenance, &parts, first->turn);
        if (latest.given > origin.given)
            origin = latest;
    }
    free_parts(&parts);
    return origin;
}

bool tb_provenance_has_thought(const tb_provenance_t *provenance, tb_str_t text) {
    const tb_hash_t hash = hash_of("thought", tb_str_trim(text));
    bool is_known = find_part(provenance, &hash, 0) != NULL;
    for (size_t i = 0; i < RECENT_THOUGHTS && !is_known; i++) {
        const tb_buf_t *recent = &provenance->recent[i].text;
        is_known = recent->len > 0 && memmem(recent->data, recent->len, text.ptr, text.len);
    }
    return is_known;
}

bool tb_provenance_has_reasoning(const tb_provenance_t *provenance, const tb_json_t *item) {
    parts_t parts = {0};
    add_reasoning(&parts, item);
    bool has_all = true;
    for (size_t i = 0; has_all && i < parts.count; i++)
        has_all = find_part(provenance, &parts.hashes[i].exact, 0) != NULL;
    free_parts(&parts);
    return has_all;
}
