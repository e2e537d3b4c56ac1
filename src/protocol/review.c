#include "protocol/review.h"

#include "core/utf8.h"
#include "json/writer.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

/* Each turn's line in the log has the notes, so they must stay small. */
#define NOTES_MAX 8
#define PATH_MAX_SHOWN 200

struct tb_review {
    const tb_json_t *root;
    tb_fields_t fields;
    tb_api_error_t *error;
    bool is_refused;
    tb_json_edits_t edits;
    char notes[NOTES_MAX][160];
    size_t note_count;
    bool has_more_notes;
    void (*watch)(void *ctx, tb_str_t name);
    void *watch_ctx;
};

tb_excerpt_t tb_excerpt(tb_str_t text) {
    tb_excerpt_t excerpt = {{0}};
    tb_utf8_escape(excerpt.text, sizeof(excerpt.text) - 1, text);
    return excerpt;
}

tb_review_t *tb_review_begin(const tb_api_request_t *request, tb_api_error_t *error) {
    tb_review_t *review = tb_alloc(sizeof(*review));
    review->root = request->root;
    review->fields.protocol = tb_endpoints[request->endpoint].protocol;
    review->error = error;
    return review;
}

void tb_review_watch_notes(tb_review_t *review, void (*watch)(void *ctx, tb_str_t name),
                           void *ctx) {
    review->watch = watch;
    review->watch_ctx = ctx;
}

tb_fields_t *tb_review_fields(tb_review_t *review) {
    return &review->fields;
}

const tb_json_t *tb_review_get(tb_review_t *review, const tb_json_t *object, const char *name) {
    return tb_field_given(&review->fields, object, name);
}

tb_str_t tb_review_get_string(tb_review_t *review, const tb_json_t *object, const char *name) {
    return tb_json_string(tb_field(&review->fields, object, name));
}

void tb_review_remove(tb_review_t *review, const tb_json_t *value) {
    tb_json_edit_remove(&review->edits, value);
}

void tb_review_note(tb_review_t *review, const char *kind, tb_str_t name, const char *reason) {
    if (review->watch)
        review->watch(review->watch_ctx, name);
    if (review->has_more_notes)
        return;
    char note[sizeof(review->notes[0])];
    snprintf(note, sizeof(note), "removed the %s %s: %s", kind, tb_excerpt(name).text, reason);
    for (size_t i = 0; i < review->note_count; i++)
        if (strcmp(review->notes[i], note) == 0)
            return;
    if (review->note_count == NOTES_MAX)
        review->has_more_notes = true;
    else
        tb_str_copy(review->notes[review->note_count++], sizeof(note), tb_str(note));
}

/* A value does not know its parent, so the way down is found from the spans. `place` may
 * therefore be of another tree that was read from the same bytes. */
static void write_path(tb_buf_t *path, const tb_json_t *value, const tb_json_t *place) {
    while (value->span.ptr != place->span.ptr && path->len < PATH_MAX_SHOWN) {
        const tb_json_t *child = value->first;
        size_t index = 0;
        for (; child->next && child->next->span.ptr <= place->span.ptr; child = child->next)
            index++;
        if (value->type == TB_JSON_ARRAY)
            tb_buf_printf(path, "[%zu]", index);
        else
            tb_buf_printf(path, "%s%s", path->len ? "." : "", tb_excerpt(child->key).text);
        value = child;
    }
}

void tb_review_refuse(tb_review_t *review, const tb_json_t *place, int status, const char *code,
                      const char *format, ...) {
    if (review->is_refused)
        return;
    char cause[640];
    va_list args;
    va_start(args, format);
    vsnprintf(cause, sizeof(cause), format, args);
    va_end(args);
    tb_buf_t path = {0};
    write_path(&path, review->root, place);
    review->is_refused = true;
    review->error->status = status;
    review->error->code = code;
    tb_err_set(&review->error->cause, "%.*s%s%s", TB_FMT(tb_buf_str(&path)), path.len ? ": " : "",
               cause);
    tb_buf_free(&path);
}

bool tb_review_end(tb_review_t *review, tb_buf_t *body, tb_buf_t *changes) {
    if (review->fields.is_ambiguous) {
        /* Any other refusal may rest on a field that was misread. */
        review->is_refused = false;
        tb_review_refuse(review, review->fields.culprit, 400, NULL, "%s",
                         review->fields.cause.text);
    }
    const bool ok = !review->is_refused;
    if (ok && review->edits.count > 0)
        tb_json_edits_apply(&review->edits, review->root, body);
    if (ok) {
        for (size_t i = 0; i < review->note_count; i++)
            tb_json_add_cstring(changes, NULL, review->notes[i]);
        if (review->has_more_notes)
            tb_json_add_cstring(changes, NULL, "removed more tools or fields");
    }
    tb_json_edits_free(&review->edits);
    free(review);
    return ok;
}
