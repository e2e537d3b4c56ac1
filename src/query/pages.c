#include "query/pages.h"

#include "process/lock.h"
#include "query/outlines.h"
#include "transcript/page.h"

#include <inttypes.h>
#include <stdio.h>

static tb_ms_t server_start;

/* The conversation that a request names. */
typedef struct {
    tb_str_t client, conversation;
    tb_outline_t *outline;
} subject_t;

void tb_query_serving(tb_query_t *query) {
    server_start = (tb_ms_t)tb_json_get_count(query->params, "since");
    tb_buf_puts(&query->answer, "{}");
    tb_query_finish(query);
}

static tb_ms_t serving_since(void) {
    if (tb_query_has_database())
        return 0;
    if (tb_query_conf())
        return server_start;
    return tb_lock_history_is_held(tb_query_history_dir()) ? 0 : INT64_MAX;
}

/* ---- Members of a request. Each of these ends the request if it returns false. ---- */

static bool get_count(tb_query_t *query, const char *key, uint64_t *count) {
    const tb_json_t *value = tb_json_get_given(query->params, key);
    if (!value)
        return true;
    *count = tb_json_get_count(query->params, key);
    if (value->type == TB_JSON_NUMBER && (double)*count == tb_json_number(value))
        return true;
    tb_query_fail(query, TB_QUERY_INVALID, "\"%s\" must be a whole number, from 0", key);
    return false;
}

static tb_str_t get_name(const tb_query_t *query, const char *key) {
    const tb_json_t *value = tb_json_get_given(query->params, key);
    return value ? tb_json_string(value) : TB_STR("default");
}

static void finish_as_loading(tb_query_t *query, const tb_outline_t *outline) {
    TB_JSON_DOCUMENT (&query->answer) {
        tb_json_add_bool(&query->answer, "loading", true);
        tb_json_add_int(&query->answer, "read_bytes", outline->read_bytes);
        tb_json_add_int(&query->answer, "bytes", tb_log_view_size(outline->view));
    }
    tb_query_finish(query);
}

bool tb_query_get_log_name(tb_query_t *query, char name[TB_LOG_NAME_SIZE]) {
    const tb_str_t client = get_name(query, "client"),
                   conversation = get_name(query, "conversation");
    if (!tb_client_name_valid(client) || !tb_conversation_name_valid(conversation)) {
        tb_query_fail(query, TB_QUERY_INVALID,
                      "no %s can have that name; give one that the list of conversations shows",
                      tb_client_name_valid(client) ? "conversation" : "client");
        return false;
    }
    char id[TB_CONVERSATION_SIZE];
    tb_conversation_id(id, client, conversation);
    snprintf(name, TB_LOG_NAME_SIZE, "%s%s", id,
             tb_json_get_bool(query->params, "router") ? TB_ROUTER_SUFFIX : "");
    return true;
}

static bool find_subject(tb_query_t *query, subject_t *subject) {
    char name[TB_LOG_NAME_SIZE];
    if (!tb_query_get_log_name(query, name))
        return false;
    *subject =
        (subject_t){get_name(query, "client"), .conversation = get_name(query, "conversation")};
    const bool is_routers = tb_json_get_bool(query->params, "router");
    tb_err_t err;
    const tb_query_status_t status = tb_outlines_get(name, &subject->outline, &err);
    if (status == TB_QUERY_NOT_FOUND)
        tb_query_fail(query, status, "the client \"%.*s\" has no %sconversation \"%.*s\"",
                      TB_FMT(subject->client), is_routers ? "router's answers in a " : "",
                      TB_FMT(subject->conversation));
    else if (status != TB_QUERY_OK)
        tb_query_fail(query, status, "%s", err.text);
    else if (!subject->outline->is_complete)
        finish_as_loading(query, subject->outline);
    else
        return true;
    return false;
}

static bool get_spec(tb_query_t *query, tb_page_spec_t *spec) {
    static const char *const sides[] = {
        [TB_PAGE_BEFORE] = "before", [TB_PAGE_AFTER] = "after", [TB_PAGE_AROUND] = "around"};
    *spec = (tb_page_spec_t){.is_by_place = tb_json_get_bool(query->params, "by_place"),
                             .is_whole = tb_json_get_bool(query->params, "whole"),
                             .omits_reasoning = tb_json_get_bool(query->params, "omit_reasoning"),
                             .serving_since = serving_since()};
    size_t side_count = 0;
    for (tb_page_side_t side = TB_PAGE_BEFORE; side <= TB_PAGE_AROUND; side++) {
        if (!get_count(query, sides[side], &spec->anchor))
            return false;
        if (tb_json_get_given(query->params, sides[side])) {
            spec->side = side;
            side_count++;
        }
    }
    uint64_t limit = TB_PAGE_TURNS;
    if (!get_count(query, "limit", &limit))
        return false;
    spec->limit = (size_t)limit;
    if (side_count > 1)
        tb_query_fail(query, TB_QUERY_INVALID,
                      "give only one of \"before\", \"after\" and \"around\"");
    else if (limit == 0 || limit > TB_PAGE_TURNS_MAX)
        tb_query_fail(query, TB_QUERY_INVALID, "\"limit\" must be from 1 to %d", TB_PAGE_TURNS_MAX);
    else
        return true;
    return false;
}

/* ---- The requests ---- */

static void put_page(tb_buf_t *out, const subject_t *subject, const tb_page_spec_t *spec) {
    tb_page_t page = {0};
    tb_page_read(subject->outline, spec, &page);
    tb_json_add_string(out, "client", subject->client);
    tb_json_add_string(out, "conversation", subject->conversation);
    tb_json_add_uint(out, "turn_count", subject->outline->turn_count);
    tb_json_add_bool(out, "has_older", page.range.first > 0);
    tb_json_add_bool(out, "has_newer", page.range.end < subject->outline->turn_count);
    TB_JSON_IN_ARRAY (out, "turns")
        for (size_t i = 0; i < page.range.end - page.range.first; i++)
            tb_json_add_raw(out, NULL, tb_buf_str(&page.turns[i]));
    tb_page_free(&page);
}

void tb_query_page(tb_query_t *query) {
    tb_page_spec_t spec;
    subject_t subject;
    if (!get_spec(query, &spec) || !find_subject(query, &subject))
        return;
    tb_err_t err;
    if (!tb_log_view_activity(subject.outline->view, &spec.activity, &err)) {
        tb_query_fail(query, TB_QUERY_UNAVAILABLE, "%s", err.text);
        return;
    }
    /* It depends on no other conversation, so it tells a client nothing about another's. */
    const tb_hash_t state = tb_outline_fingerprint(subject.outline);
    const tb_hash_t hash =
        tb_sha256_joined((tb_str_t[]){tb_str(state.hex), TB_BYTES_OF(spec.serving_since),
                                      TB_BYTES_OF(spec.activity)},
                         3);
    const tb_str_t version = {hash.hex, 16};
    TB_JSON_DOCUMENT (&query->answer) {
        tb_json_add_string(&query->answer, "version", version);
        if (tb_str_eq(version, tb_json_get_string(query->params, "version")))
            tb_json_add_bool(&query->answer, "unchanged", true);
        else
            put_page(&query->answer, &subject, &spec);
    }
    if (!tb_query_fail_if_database_failed(query))
        tb_query_finish(query);
}

static void put_content(tb_buf_t *out, const tb_content_t *content, uint64_t offset,
                        uint64_t max_bytes) {
    const tb_str_t whole = tb_buf_str(&content->bytes);
    tb_str_t part = tb_str_skip(whole, offset < whole.len ? (size_t)offset : whole.len);
    if (max_bytes > 0 && part.len > max_bytes)
        part.len = (size_t)max_bytes;
    TB_JSON_DOCUMENT (out) {
        tb_json_add_uint(out, "bytes", whole.len);
        tb_json_add_optional(out, "media_type", tb_str(content->media_type));
        if (content->media_type[0] || offset > 0 || max_bytes > 0)
            tb_json_add_base64(out, "data", TB_STR(""), part);
        else
            tb_json_add_string(out, "text", whole);
    }
}

void tb_query_content(tb_query_t *query) {
    uint64_t offset = 0, max_bytes = 0;
    subject_t subject;
    if (!get_count(query, "offset", &offset) || !get_count(query, "max_bytes", &max_bytes) ||
        !find_subject(query, &subject))
        return;
    tb_content_t content = {.ref = tb_json_get_string(query->params, "ref")};
    if (tb_page_find_content(subject.outline, &content)) {
        put_content(&query->answer, &content, offset, max_bytes);
        tb_query_finish(query);
    } else if (!tb_query_fail_if_database_failed(query)) {
        tb_query_fail(query, TB_QUERY_NOT_FOUND,
                      "the conversation has nothing with that \"ref\"; read its page again");
    }
    tb_buf_free(&content.bytes);
}

void tb_query_turn_request(tb_query_t *query) {
    uint64_t number = 0;
    subject_t subject;
    if (!get_count(query, "turn", &number) || !find_subject(query, &subject))
        return;
    tb_outline_t *outline = subject.outline;
    const bool is_by_place = tb_json_get_bool(query->params, "by_place");
    const uint64_t at = is_by_place ? number - 1 : tb_outline_find_turn(outline, number);
    tb_buf_t body = {0};
    tb_err_t err;
    if (number == 0 || at >= outline->turn_count ||
        (!is_by_place && outline->turns[at].number != number)) {
        tb_query_fail(query, TB_QUERY_NOT_FOUND,
                      "the conversation \"%.*s\" has no turn %" PRIu64 "; it has %zu so far",
                      TB_FMT(subject.conversation), number, outline->turn_count);
    } else if (tb_page_rebuild_request(outline, (size_t)at, &body, &err)) {
        TB_JSON_DOCUMENT (&query->answer) {
            tb_json_add_bool(&query->answer, "exact",
                             outline->turns[at].endpoint != TB_ENDPOINT_UNKNOWN);
            tb_json_add_string(&query->answer, "text", tb_buf_str(&body));
        }
        tb_query_finish(query);
    } else if (!tb_query_fail_if_database_failed(query)) {
        tb_query_fail(query, TB_QUERY_FAILED, "cannot rebuild the request of turn %" PRIu64 ": %s",
                      number, err.text);
    }
    tb_buf_free(&body);
}
