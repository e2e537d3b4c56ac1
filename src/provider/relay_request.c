#include "provider/relay_request.h"

#include "conf/extra.h"
#include "core/utf8.h"
#include "protocol/field.h"
#include "provider/anthropic_request.h"
#include "provider/cloud.h"
#include "provider/gemini_request.h"
#include "provider/openai_request.h"
#include "provider/relay_headers.h"
#include "json/edit.h"

#include <stdarg.h>
#include <stdio.h>

#define CHANGE_MAX 200

/* An object of the request, read one level deep, and the changes to it. */
typedef struct {
    const tb_json_t *json;
    tb_json_edits_t edits;
} object_t;

typedef struct {
    tb_pool_t *pool; /* Lasts only while the request is made. */
    const tb_target_t *target;
    const tb_relay_request_t *relay;
    tb_relay_options_t options;
    tb_protocol_t protocol;
    const tb_json_t *extra; /* NULL if it does not apply. */
    uint32_t token_limit;   /* The most that the request may ask for; 0 if it may ask for any. */
    tb_fields_t fields;
    object_t body;
    tb_buf_t changes;
    tb_relay_post_t *made;
} editor_t;

/* ---- Editing ---- */

TB_PRINTF(2) static void note_change(editor_t *e, const char *format, ...) {
    char text[CHANGE_MAX];
    va_list args;
    va_start(args, format);
    vsnprintf(text, sizeof text, format, args);
    va_end(args);
    tb_json_add_cstring(&e->changes, NULL, text);
}

static const tb_json_t *read_object(tb_pool_t *pool, tb_str_t text) {
    static const tb_json_rules_t rules = {
        .max_depth = 1, .max_values = TB_JSON_VALUES_MAX, .skips_deeper = true};
    const tb_json_t *value = tb_json_read_with(pool, text, &rules, &(tb_err_t){0});
    return tb_json_is(value, TB_JSON_OBJECT) ? value : NULL;
}

static const tb_json_t *get(editor_t *e, const object_t *object, const char *name) {
    return tb_field(&e->fields, object->json, name);
}

static void set(editor_t *e, object_t *object, const char *name, tb_str_t json) {
    const tb_json_t *old = get(e, object, name);
    if (old)
        tb_json_edit_replace(&object->edits, old, json);
    else
        tb_json_edit_add(&object->edits, object->json, tb_str(name), json);
}

static tb_str_t take_text(editor_t *e, tb_buf_t *buffer) {
    const tb_str_t text = tb_pool_copy(e->pool, tb_buf_str(buffer));
    tb_buf_free(buffer);
    return text;
}

/* An object in the body. A member that is absent, or is no object, counts as an empty one. */
static object_t open_member(editor_t *e, const char *name) {
    const tb_json_t *member = get(e, &e->body, name);
    const tb_str_t text = tb_json_is(member, TB_JSON_OBJECT) ? member->span : TB_STR("{}");
    const tb_json_t *json = read_object(e->pool, text);
    return (object_t){.json = json ? json : read_object(e->pool, TB_STR("{}"))};
}

static void close_member(editor_t *e, const char *name, object_t *object) {
    if (object->edits.count > 0) {
        tb_buf_t text = {0};
        tb_json_edits_apply(&object->edits, object->json, &text);
        set(e, &e->body, name, take_text(e, &text));
    }
    tb_json_edits_free(&object->edits);
}

/* ---- The model ---- */

static void set_model_field(editor_t *e, object_t *object, tb_str_t model) {
    if (tb_str_eq(tb_json_string(get(e, object, "model")), model))
        return;
    tb_buf_t quoted = {0};
    tb_json_quote(&quoted, model);
    set(e, object, "model", take_text(e, &quoted));
}

/* The URL names the model, but a body may repeat it. */
static void set_gemini_model(editor_t *e) {
    const tb_str_t name =
        tb_pool_printf(e->pool, "models/%.*s", TB_FMT(tb_gemini_model_id(e->target->model)));
    const tb_json_t *given = get(e, &e->body, "model");
    if (given && !tb_str_eq(tb_json_string(given), e->target->model))
        set_model_field(e, &e->body, name);
    object_t counted = open_member(e, "generateContentRequest");
    if (get(e, &counted, "model"))
        set_model_field(e, &counted, name);
    close_member(e, "generateContentRequest", &counted);
}

static void set_model(editor_t *e) {
    if (e->protocol == TB_PROTOCOL_GEMINI)
        set_gemini_model(e);
    else
        set_model_field(e, &e->body, e->target->model);
    if (!tb_str_eq(e->relay->asked_model, e->target->model))
        note_change(e, "model set to %.*s", TB_FMT(e->target->model));
}

/* ---- The model's extra ---- */

/* The agent's member goes in whatever spelling it has, so that no server can prefer it. */
static void apply_setting(editor_t *e, object_t *object, const tb_json_t *setting) {
    bool is_set = false, has_changed = false;
    TB_JSON_EACH_MEMBER (member, object->json) {
        if (!tb_extra_same_key(member->key, setting->key))
            continue;
        const bool is_same_key = !is_set && tb_str_eq(member->key, setting->key);
        is_set = is_set || is_same_key;
        if (is_same_key && tb_str_eq(member->span, setting->span))
            continue;
        has_changed = true;
        if (is_same_key)
            tb_json_edit_replace(&object->edits, member, setting->span);
        else
            tb_json_edit_remove(&object->edits, member);
    }
    if (!is_set)
        tb_json_edit_add(&object->edits, object->json, setting->key, setting->span);
    if (has_changed || !is_set)
        note_change(e, "%.*s set by extra", TB_FMT(setting->key));
}

static void apply_settings(editor_t *e, object_t *object, const tb_json_t *settings,
                           const tb_json_t *except) {
    TB_JSON_EACH_MEMBER (setting, settings)
        if (setting != except)
            apply_setting(e, object, setting);
}

/* ---- The token limit ---- */

static uint32_t token_limit_of(const tb_target_t *target) {
    const bool operator_decides = target->is_limited && (target->budget_limit == 0 ||
                                                         target->max_tokens < target->budget_limit);
    return operator_decides ? target->max_tokens : target->budget_limit;
}

static void set_limit(editor_t *e, object_t *object, const char *name, uint32_t limit) {
    set(e, object, name, tb_pool_printf(e->pool, "%u", limit));
    note_change(e, "%s set to %u", name, limit);
}

/* Returns the field's limit afterwards, or 0 if it is absent. Some servers take null, 0 and -1 for
 * no limit, and some read a number from a string, so all of these are replaced. */
static uint32_t cap_limit(editor_t *e, object_t *object, const char *name) {
    const tb_json_t *given = get(e, object, name);
    const double number = tb_json_number(given);
    if (!given)
        return 0;
    if (number >= 1 && number <= e->token_limit)
        return (uint32_t)number;
    set_limit(e, object, name, e->token_limit);
    return e->token_limit;
}

/* The field that the server is sure to read. OpenAI refuses a request that has both of Chat's, and
 * no server ignores max_tokens. */
static const char *own_limit_field(editor_t *e) {
    if (e->protocol == TB_PROTOCOL_RESPONSES)
        return "max_output_tokens";
    if (e->protocol == TB_PROTOCOL_MESSAGES || get(e, &e->body, "max_tokens"))
        return "max_tokens";
    return tb_openai_limit_field(e->target);
}

static void apply_limit(editor_t *e) {
    uint32_t lowest = e->token_limit;
    for (const char *const *field = tb_limit_fields; *field; field++) {
        const uint32_t limit = cap_limit(e, &e->body, *field);
        if (limit > 0 && limit < lowest)
            lowest = limit;
    }
    const char *name = own_limit_field(e);
    if (!get(e, &e->body, name))
        set_limit(e, &e->body, name, lowest);
}

static void apply_gemini_settings(editor_t *e) {
    const tb_json_t *settings = tb_extra_member(e->extra, "generationConfig");
    apply_settings(e, &e->body, e->extra, settings);
    object_t config = open_member(e, "generationConfig");
    apply_settings(e, &config, settings, NULL);
    if (e->token_limit > 0 && cap_limit(e, &config, "maxOutputTokens") == 0)
        set_limit(e, &config, "maxOutputTokens", e->token_limit);
    close_member(e, "generationConfig", &config);
}

/* ---- Fields that we add ---- */

/* The vendors know both fields, so a refusal there has another cause. */
static bool may_add(editor_t *e, const char *name) {
    if (tb_target_is_vendor(e->target, e->protocol))
        return true;
    if (!e->options.omits_added_field)
        e->made->added_field = name;
    return !e->options.omits_added_field;
}

static void turn_off_store(editor_t *e) {
    const tb_json_t *store = get(e, &e->body, "store");
    if (tb_extra_member(e->extra, "store") || tb_str_is(tb_json_span(store), "false"))
        return;
    const bool is_on = store && store->type != TB_JSON_NULL;
    const bool may_be_default =
        e->protocol == TB_PROTOCOL_RESPONSES || tb_target_is_vendor(e->target, e->protocol);
    if (is_on || (may_be_default && may_add(e, "store"))) {
        set(e, &e->body, "store", TB_STR("false"));
        note_change(e, "store set to false");
    }
}

static void ask_for_usage(editor_t *e) {
    object_t options = open_member(e, "stream_options");
    if (!tb_json_is_true(get(e, &options, "include_usage")) && may_add(e, "stream_options")) {
        set(e, &options, "include_usage", TB_STR("true"));
        note_change(e, "stream_options.include_usage set to true");
        e->made->hides_usage = true;
    }
    close_member(e, "stream_options", &options);
}

static void edit_generation(editor_t *e) {
    if (e->protocol == TB_PROTOCOL_GEMINI) {
        apply_gemini_settings(e);
    } else {
        apply_settings(e, &e->body, e->extra, NULL);
        if (e->token_limit > 0)
            apply_limit(e);
    }
    turn_off_store(e);
    if (e->protocol == TB_PROTOCOL_CHAT && tb_json_is_true(get(e, &e->body, "stream")))
        ask_for_usage(e);
}

bool tb_relay_error_names(tb_str_t body, const char *added_field) {
    return tb_str_has(body, added_field) ||
           (strcmp(added_field, "stream_options") == 0 && tb_str_has(body, "include_usage"));
}

/* ---- The address and the headers ---- */

static void set_address(tb_pool_t *pool, editor_t *e) {
    const tb_endpoint_t endpoint = e->relay->endpoint;
    const char *query = e->relay->has_query ? tb_endpoints[endpoint].query : NULL;
    e->made->post.endpoint = endpoint;
    const char *change = tb_cloud_address(pool, e->target, query, &e->made->post);
    if (change)
        note_change(e, "%s", change);
}

static bool set_headers(tb_pool_t *pool, const editor_t *e, tb_post_t *post, tb_err_t *err) {
    const tb_headers_t headers = e->relay->headers;
    const char **lines = TB_NEW(pool, const char *, headers.count + 2);
    post->headers = lines;
    bool needs_version = e->protocol == TB_PROTOCOL_MESSAGES;
    for (size_t i = 0; i < headers.count; i++) {
        const tb_str_t name = headers.items[i].name, value = tb_str_trim(headers.items[i].value);
        if (!tb_protocol_takes_header(e->protocol, name) || value.len == 0)
            continue;
        if (!tb_relay_is_header_value(value))
            return tb_fail(err, "the header %.*s is not plain ASCII; correct it", TB_FMT(name));
        needs_version = needs_version && !tb_str_is(name, "anthropic-version");
        *lines++ = tb_pool_printf(pool, "%.*s: %.*s", TB_FMT(name), TB_FMT(value)).ptr;
    }
    if (needs_version)
        *lines = TB_ANTHROPIC_VERSION_LINE;
    return true;
}

/* ---- Checks ---- */

/* A server may use the name as a path, also where it comes in the body. */
static bool has_dot_segment(tb_str_t name) {
    char path[TB_PASSED_MODEL_MAX + sizeof "//"];
    snprintf(path, sizeof path, "/%.*s/", TB_FMT(name));
    return strstr(path, "/./") || strstr(path, "/../");
}

bool tb_relay_check_passed_model(tb_str_t name, tb_err_t *err) {
    bool is_plain = name.len > 0 && name.len <= TB_PASSED_MODEL_MAX;
    for (size_t at = 0, len; is_plain && at < name.len; at += len) {
        uint32_t code;
        len = tb_utf8_next(tb_str_skip(name, at), &code);
        is_plain = len > 0 && !tb_utf8_is_control(code);
    }
    return (is_plain && !has_dot_segment(name)) ||
           tb_fail(err,
                   "the model's name cannot be passed on; use 1 to %d bytes of text, with no "
                   "control character and no . or .. between slashes",
                   TB_PASSED_MODEL_MAX);
}

static bool check_protocol(const editor_t *e, tb_err_t *err) {
    return e->target->protocols & 1U << e->protocol ||
           tb_fail(err,
                   "this model's provider does not speak the %s protocol, and only Messages, Chat "
                   "and Responses requests are translated; use another model%s",
                   tb_protocol_names[e->protocol],
                   e->protocol == TB_PROTOCOL_GEMINI ? ", or one of those protocols" : "");
}

static bool read_extra(editor_t *e, tb_str_t text, tb_err_t *err) {
    if (text.len == 0)
        return true;
    tb_str_t extra;
    if (!tb_extra_check(e->pool, text, &extra, err))
        return false;
    e->extra = tb_json_read(e->pool, extra, err);
    return true;
}

static bool edit_body(editor_t *e, tb_err_t *err) {
    e->body.json = read_object(e->pool, e->relay->body);
    if (!e->body.json)
        return tb_fail(err, "the request's body is not a JSON object; send one");
    set_model(e);
    if (!tb_endpoints[e->relay->endpoint].counts_tokens && e->protocol != TB_PROTOCOL_EMBEDDINGS)
        edit_generation(e);
    if (e->fields.is_ambiguous)
        return tb_fail(err, "%s", e->fields.cause.text);
    tb_json_edits_apply(&e->body.edits, e->body.json, &e->made->post.body);
    return true;
}

/* Returns the status of the error, or 0. */
static int32_t make(tb_pool_t *pool, editor_t *e, tb_str_t extra, tb_err_t *err) {
    if (!check_protocol(e, err))
        return TB_UNSUPPORTED_CODE;
    if (!read_extra(e, extra, err))
        return 500;
    if ((e->options.is_model_passed && !tb_relay_check_passed_model(e->target->model, err)) ||
        !set_headers(pool, e, &e->made->post, err))
        return 400;
    bool is_edited = false;
    TB_JSON_IN_ARRAY (&e->changes, NULL) {
        is_edited = edit_body(e, err);
        if (is_edited)
            set_address(pool, e);
    }
    if (!is_edited)
        return 400;
    e->made->changes = tb_pool_copy(pool, tb_buf_str(&e->changes));
    return 0;
}

bool tb_relay_request_make(tb_pool_t *pool, const tb_target_t *target,
                           const tb_assignment_t *assignment, tb_relay_options_t options,
                           tb_relay_post_t *made, tb_turn_error_t *error) {
    const tb_protocol_t protocol = tb_endpoints[assignment->relay->endpoint].protocol;
    *made = (tb_relay_post_t){0};
    editor_t e = {.pool = tb_pool_new(),
                  .target = target,
                  .relay = assignment->relay,
                  .options = options,
                  .protocol = protocol,
                  .token_limit = token_limit_of(target),
                  .fields.protocol = protocol,
                  .made = made};
    tb_err_t err;
    const int32_t status = make(pool, &e, assignment->extra, &err);
    if (status)
        *error = tb_own_error(status, status == 500 ? TB_ERROR_CONFIG : TB_ERROR_OTHER,
                              tb_pool_copy(pool, tb_str(err.text)).ptr);
    tb_json_edits_free(&e.body.edits);
    tb_buf_free(&e.changes);
    tb_pool_free(e.pool);
    return status == 0;
}
