#include "transcript/json.h"

#include "core/utf8.h"
#include "history/limits.h"
#include "history/options_json.h"
#include "transcript/attachment.h"
#include "transcript/text.h"

#include <stdio.h>
#include <stdlib.h>

#define TEXT_MAX (8 * TB_KIB)
/* As a turn's JSON grows past these sizes, its texts are cut shorter, then all entries but its
 * ending are left out, and at last the ending's further blocks and calls. */
#define SHORT_TEXT_MAX 128
#define SHORT_TEXTS_FROM TB_MIB
#define ENTRIES_MAX (2 * TB_MIB)
#define ENDING_MAX (3 * TB_MIB)
#define REF_SIZE 48

/* ---- Texts and blocks ---- */

size_t tb_content_place(tb_str_t ref) {
    char text[REF_SIZE];
    return tb_str_copy(text, sizeof text, ref) ? strtoul(text, NULL, 10) : 0;
}

static void put_ref(tb_turn_json_t *turn, tb_str_t bytes, tb_str_t media_type) {
    char ref[REF_SIZE];
    snprintf(ref, sizeof ref, "%zu-%.16s", turn->place,
             tb_sha256_joined((tb_str_t[]){media_type, bytes}, 2).hex);
    tb_json_add_uint(&turn->entries, "bytes", bytes.len);
    tb_json_add_cstring(&turn->entries, "ref", ref);
    tb_content_t *wanted = turn->wanted;
    if (wanted && !wanted->is_found && tb_str_is(wanted->ref, ref)) {
        wanted->is_found = true;
        tb_str_copy(wanted->media_type, sizeof wanted->media_type, media_type);
        tb_buf_add(&wanted->bytes, bytes);
    }
}

static bool has_room(const tb_turn_json_t *turn, size_t limit) {
    return turn->is_whole || turn->wanted || turn->entries.len < limit;
}

static void put_text(tb_turn_json_t *turn, tb_str_t text) {
    /* A search for a reference must meet each text that any page may have cut. */
    const size_t max =
        !turn->wanted && has_room(turn, SHORT_TEXTS_FROM) ? TEXT_MAX : SHORT_TEXT_MAX;
    const tb_str_t shown = turn->is_whole ? text : tb_utf8_cut(text, max);
    tb_json_add_string(&turn->entries, "text", shown);
    if (shown.len < text.len)
        put_ref(turn, text, TB_STR(""));
}

/* Nothing has limited the names and ids in a relayed request. */
static void put_label(tb_buf_t *out, const char *key, tb_str_t label) {
    tb_json_add_optional(out, key, tb_utf8_cut(label, TB_LABEL_MAX));
}

static void put_block(tb_turn_json_t *turn, const tb_block_t *block) {
    tb_buf_t *out = &turn->entries;
    tb_pool_t *pool = tb_pool_new();
    tb_block_t file;
    TB_JSON_IN_OBJECT (out, NULL) {
        if (tb_block_attachment(pool, block, &file)) {
            tb_json_add_cstring(out, "type", file.type == TB_PDF ? "pdf" : "image");
            tb_json_add_string(out, "media_type", file.media_type);
            put_label(out, "name", file.name);
            put_ref(turn, file.data, file.media_type);
        } else {
            tb_json_add_cstring(out, "type", block->type == TB_TEXT ? "text" : "other");
            put_text(turn, block->data);
        }
    }
    tb_pool_free(pool);
}

/* Whether one more item of a list is written. */
static bool takes_item(tb_turn_json_t *turn, size_t limit) {
    turn->omitted_entries += !has_room(turn, limit);
    return has_room(turn, limit);
}

static void put_calls(tb_turn_json_t *turn, const tb_message_t *msg, size_t limit) {
    tb_buf_t *out = &turn->entries;
    if (msg->call_count == 0)
        return;
    TB_JSON_IN_ARRAY (out, "calls")
        for (size_t i = 0; i < msg->call_count && takes_item(turn, limit); i++)
            TB_JSON_IN_OBJECT (out, NULL) {
                put_label(out, "id", msg->calls[i].id);
                put_label(out, "name", msg->calls[i].name);
                put_text(turn, msg->calls[i].input);
            }
}

static void put_message(tb_turn_json_t *turn, const tb_entry_t *entry, size_t limit) {
    static const char *const marks[] = {
        [TB_GIVEN_UNCHECKED] = "unchecked",
        [TB_GIVEN_NOT] = "no",
        [TB_GIVEN_WITH_OTHER_INPUT] = "with_other_input",
        [TB_GIVEN_AFTER_PREFILL] = "after_prefill",
        [TB_GIVEN_IN_PART] = "in_part",
        [TB_GIVEN_WHOLE] = "whole",
    };
    tb_buf_t *out = &turn->entries;
    const tb_message_t *msg = entry->msg ? entry->msg : &(tb_message_t){.role = TB_ASSISTANT};
    tb_json_add_cstring(out, "role", entry->is_system ? "system" : tb_role_names[msg->role]);
    put_label(out, "agent", msg->agent);
    put_label(out, "call_id", msg->call_id);
    tb_json_add_flag(out, "is_error", msg->is_error);
    if (entry->origin)
        tb_json_add_cstring(out, "given", marks[entry->origin->given]);
    if (entry->origin && entry->origin->given > TB_GIVEN_NOT)
        tb_json_add_uint(out, "turn", entry->origin->turn);
    if (entry->msg)
        TB_JSON_IN_ARRAY (out, "content")
            for (size_t i = 0; i < msg->block_count && takes_item(turn, limit); i++)
                put_block(turn, &msg->blocks[i]);
    put_calls(turn, msg, limit);
}

/* ---- Entries ---- */

static bool ends_attempt(const tb_entry_t *entry) {
    if (entry->type != TB_ENTRY_EVENT)
        return entry->type == TB_ENTRY_ANSWER;
    const tb_record_type_t type = entry->record->type;
    return type == TB_RECORD_FAILED || type == TB_RECORD_CANCELLED || type == TB_RECORD_FALLBACK;
}

static void put_failure(tb_turn_json_t *turn, const tb_record_t *record) {
    tb_buf_t *out = &turn->entries;
    tb_json_add_cstring(out, "type", tb_record_event_name(record));
    put_label(out, "from", record->ending.failed_model);
    put_label(out, "to", record->ending.next_model);
    if (record->type != TB_RECORD_CANCELLED) {
        const tb_turn_error_t *error = &record->ending.error;
        tb_json_add_int(out, "code", error->code);
        tb_json_add_cstring(out, "kind", tb_error_kind_names[error->kind]);
        tb_json_add_string(out, "message", tb_utf8_cut(error->message, TB_ERROR_TEXT_MAX));
    }
    if (record->ending.text.len > 0)
        put_text(turn, record->ending.text);
}

static void put_event(tb_turn_json_t *turn, const tb_record_t *record) {
    tb_json_add_cstring(&turn->entries, "type", "event");
    tb_json_add_cstring(&turn->entries, "event", tb_record_event_name(record));
    put_label(&turn->entries, "time", record->time);
    tb_buf_t text = {0};
    tb_transcript_describe_event(&text, record);
    put_text(turn, tb_buf_str(&text));
    tb_buf_free(&text);
}

static void put_members(tb_turn_json_t *turn, const tb_entry_t *entry, size_t limit) {
    static const char *const types[] = {
        [TB_ENTRY_SYSTEM] = "system",     [TB_ENTRY_TOOLS] = "tools",
        [TB_ENTRY_MESSAGE] = "message",   [TB_ENTRY_REASONING] = "reasoning",
        [TB_ENTRY_ANSWER] = "answer",     [TB_ENTRY_CALLS] = "calls",
        [TB_ENTRY_OUTPUT] = "output",     [TB_ENTRY_NOTE] = "note",
        [TB_ENTRY_CHANGE] = "change",     [TB_ENTRY_LOSS] = "loss",
        [TB_ENTRY_BRANCH] = "branch",     [TB_ENTRY_KEPT] = "kept",
        [TB_ENTRY_THINKING] = "thinking", [TB_ENTRY_ITEM] = "item",
    };
    static const char *const relations[] = {[TB_BRANCH_UNRELATED] = "unrelated",
                                            [TB_BRANCH_REPEATS] = "repeats",
                                            [TB_BRANCH_ENDS_EARLY] = "ends_early",
                                            [TB_BRANCH_DEPARTS] = "departs"};
    tb_buf_t *out = &turn->entries;
    tb_json_add_optional(out, "type", tb_str(types[entry->type]));
    switch (entry->type) {
    case TB_ENTRY_TOOLS:
        TB_JSON_IN_ARRAY (out, "names")
            for (size_t i = 0; i < entry->count && takes_item(turn, limit); i++)
                put_label(out, NULL, entry->names[i]);
        break;
    case TB_ENTRY_MESSAGE:
    case TB_ENTRY_ANSWER:
        put_message(turn, entry, limit);
        break;
    case TB_ENTRY_CALLS:
        put_calls(turn, entry->msg, limit);
        break;
    case TB_ENTRY_EVENT:
        if (ends_attempt(entry))
            put_failure(turn, entry->record);
        else
            put_event(turn, entry->record);
        break;
    case TB_ENTRY_BRANCH:
    case TB_ENTRY_KEPT:
        if (entry->type == TB_ENTRY_BRANCH)
            tb_json_add_cstring(out, "relation", relations[entry->relation]);
        if (entry->other_turn > 0)
            tb_json_add_uint(out, "turn", entry->other_turn);
        break;
    default:
        put_text(turn, entry->text);
    }
}

static void count_attempt(tb_turn_json_t *turn, const tb_record_t *record) {
    const bool is_answer = record->type == TB_RECORD_MESSAGE;
    tb_record_replace(record->type == TB_RECORD_FALLBACK ? &turn->fallback : &turn->ending, record);
    turn->has_usage |=
        is_answer ? record->message.stop != TB_STOP_NONE : record->ending.error.has_begun;
    tb_usage_add(&turn->usage, is_answer ? record->message.usage : record->ending.error.usage);
    if (record->receipt) {
        turn->has_cost |= record->receipt->has_cost;
        turn->cost += record->receipt->cost;
    }
}

void tb_turn_json_take(tb_turn_json_t *turn, const tb_entry_t *entry) {
    if (entry->type == TB_ENTRY_START) {
        tb_record_replace(&turn->start, entry->record);
        return;
    }
    if ((entry->type == TB_ENTRY_EVENT && entry->record->type == TB_RECORD_CALLS) ||
        (entry->type == TB_ENTRY_REASONING && turn->omits_reasoning))
        return;
    if (ends_attempt(entry))
        count_attempt(turn, entry->record);
    const size_t limit =
        ends_attempt(entry) || entry->type == TB_ENTRY_CALLS ? ENDING_MAX : ENTRIES_MAX;
    if (takes_item(turn, limit))
        TB_JSON_IN_OBJECT (&turn->entries, NULL)
            put_members(turn, entry, limit);
}

/* ---- The turn ---- */

static const char *state_of(const tb_turn_json_t *turn, bool may_be_open) {
    if (turn->ending && turn->ending->type == TB_RECORD_MESSAGE)
        return "answered";
    if (turn->ending)
        return tb_record_event_name(turn->ending);
    if (!turn->start || turn->start->start.finish || tb_turn_routes(turn->start))
        return "finished";
    return may_be_open ? "open" : "cut_off";
}

static tb_str_t model_of(const tb_turn_json_t *turn) {
    const tb_record_t *last = turn->ending;
    if (last && last->relayed && last->relayed->model.len > 0)
        return last->relayed->model;
    if (turn->fallback)
        return turn->fallback->ending.next_model;
    return turn->start ? turn->start->start.model : TB_STR("");
}

static void put_start(const tb_record_t *start, tb_buf_t *out) {
    if (start->relayed) {
        tb_json_add_cstring(out, "api", tb_endpoints[start->relayed->endpoint].name);
        put_label(out, "asked_model", start->relayed->asked_model);
    }
    put_label(out, "agent", start->start.agent);
    put_label(out, "request_id", start->start.request_id);
    put_label(out, "reply_to", start->start.reply_to);
    const size_t before = out->len;
    if (start->start.options)
        tb_options_put(out, "options", start->start.options);
    if (out->len - before > TEXT_MAX)
        out->len = before;
}

static void put_times(const tb_turn_json_t *turn, tb_buf_t *out) {
    const tb_record_t *first = turn->start ? turn->start : turn->ending;
    if (first)
        put_label(out, "started", first->time);
    tb_ms_t started, ended;
    if (turn->start && turn->ending && tb_timestamp_parse(turn->start->time, &started) &&
        tb_timestamp_parse(turn->ending->time, &ended) && ended >= started)
        tb_json_add_int(out, "duration_ms", ended - started);
}

void tb_turn_json_write(const tb_turn_json_t *turn, uint64_t number, bool may_be_open,
                        tb_buf_t *out) {
    const tb_record_t *ending = turn->ending;
    TB_JSON_DOCUMENT (out) {
        tb_json_add_uint(out, "turn", number);
        tb_json_add_uint(out, "place", turn->place);
        tb_json_add_cstring(out, "state", state_of(turn, may_be_open));
        put_label(out, "model", model_of(turn));
        if (turn->start)
            put_start(turn->start, out);
        if (ending && ending->receipt) {
            put_label(out, "provider", ending->receipt->provider);
            put_label(out, "provider_model", ending->receipt->provider_model);
        }
        if (ending && ending->type == TB_RECORD_MESSAGE && ending->message.stop != TB_STOP_NONE)
            tb_json_add_cstring(out, "stop_reason", tb_stop_names[ending->message.stop]);
        put_times(turn, out);
        if (turn->has_usage)
            tb_usage_put(out, turn->usage);
        if (turn->has_cost)
            tb_json_add_billionths(out, "cost_usd", turn->cost);
        TB_JSON_IN_ARRAY (out, "entries")
            tb_buf_add(out, tb_buf_str(&turn->entries));
        if (turn->omitted_entries > 0)
            tb_json_add_uint(out, "omitted_entries", turn->omitted_entries);
    }
}

void tb_turn_json_free(tb_turn_json_t *turn) {
    tb_buf_free(&turn->entries);
    tb_record_free(turn->start);
    tb_record_free(turn->ending);
    tb_record_free(turn->fallback);
}
