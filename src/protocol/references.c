#include "protocol/references.h"

#include "history/limits.h"
#include "protocol/review.h"
#include "json/writer.h"

/* The type may be left out, as it may for a message. */
bool tb_item_is_reference(tb_fields_t *fields, const tb_json_t *item) {
    const tb_json_t *type = tb_field_given(fields, item, "type");
    if (type)
        return tb_str_is(tb_json_string(type), "item_reference");
    return tb_field_given(fields, item, "id") &&
           !(tb_field_given(fields, item, "role") && tb_field_given(fields, item, "content"));
}

/* ---- Finding them ---- */

static tb_reference_t read_reference(tb_review_t *review, const tb_json_t *place,
                                     const tb_json_t *id) {
    if (!tb_json_is(id, TB_JSON_STRING))
        tb_review_refuse(review, place, 400, NULL,
                         "the id is not a string; give one from an earlier response");
    return (tb_reference_t){.id = tb_json_string(id)};
}

bool tb_references_find(tb_pool_t *pool, const tb_api_request_t *request,
                        tb_references_t *references, tb_api_error_t *error) {
    *references = (tb_references_t){0};
    if (request->endpoint != TB_ENDPOINT_RESPONSES)
        return true;
    tb_review_t *review = tb_review_begin(request, error);
    const tb_json_t *previous = tb_review_get(review, request->root, "previous_response_id");
    const tb_json_t *input = tb_review_get(review, request->root, "input");
    size_t count = previous != NULL;
    TB_EACH_OF (item, input)
        count += tb_item_is_reference(tb_review_fields(review), item);
    references->items = TB_NEW(pool, tb_reference_t, count);
    if (previous) {
        references->items[0] = read_reference(review, previous, previous);
        references->items[references->count++].is_response = true;
    }
    TB_EACH_OF (item, input)
        if (tb_item_is_reference(tb_review_fields(review), item))
            references->items[references->count++] =
                read_reference(review, item, tb_review_get(review, item, "id"));
    return tb_review_end(review, NULL, NULL);
}

/* ---- Filling them in ---- */

typedef struct {
    tb_review_t *review;
    tb_buf_t input;
    size_t size; /* Of the body so far, with the items that were left out. */
    size_t left_out_count;
} filler_t;

/* The provider would look for such an item in its storage, and answer 404. */
static bool is_reasoning_without_content(tb_str_t json) {
    tb_pool_t *pool = tb_pool_new();
    tb_err_t ignored;
    const tb_json_t *item = tb_json_read_stored(pool, json, 1, &ignored);
    const bool is_bare = tb_str_is(tb_json_get_string(item, "type"), "reasoning") &&
                         tb_json_get_string(item, "encrypted_content").len == 0;
    tb_pool_free(pool);
    return is_bare;
}

/* The message begins as OpenAI's does, since some agents look for those words. */
static void refuse_unknown(tb_review_t *review, const tb_json_t *place,
                           const tb_reference_t *reference) {
    tb_review_refuse(review, place, 400,
                     reference->is_response ? "previous_response_not_found" : "item_not_found",
                     "%s with id '%s' not found. Only what was answered through Tightbeam can be "
                     "named; send the items themselves in input",
                     reference->is_response ? "Previous response" : "Item",
                     tb_excerpt(reference->id).text);
}

static void add_found_items(filler_t *filler, const tb_json_t *place,
                            const tb_reference_t *reference) {
    if (!reference->is_found)
        refuse_unknown(filler->review, place, reference);
    for (size_t i = 0; i < reference->item_count; i++) {
        filler->size += reference->items[i].len + 1;
        if (filler->size > TB_REQUEST_MAX) {
            tb_review_refuse(
                filler->review, place, 413, NULL,
                "with this filled in, the request is larger than the limit of %zu MiB; "
                "start a shorter history",
                TB_REQUEST_MAX / TB_MIB);
            return;
        }
        if (is_reasoning_without_content(reference->items[i]))
            filler->left_out_count++;
        else
            tb_json_add_raw(&filler->input, NULL, reference->items[i]);
    }
}

static void add_own_item(filler_t *filler, const tb_json_t *item, bool is_whole_input) {
    if (!is_whole_input || item->type != TB_JSON_STRING) {
        tb_json_add_raw(&filler->input, NULL, item->span);
        return;
    }
    TB_JSON_IN_OBJECT (&filler->input, NULL) {
        tb_json_add_cstring(&filler->input, "role", "user");
        tb_json_add_raw(&filler->input, "content", item->span);
    }
}

static void write_input(filler_t *filler, const tb_json_t *root, const tb_reference_t *next) {
    const tb_json_t *previous = tb_json_get_given(root, "previous_response_id");
    const tb_json_t *input = tb_json_get_given(root, "input");
    TB_JSON_IN_ARRAY (&filler->input, NULL) {
        if (previous)
            add_found_items(filler, previous, next++);
        TB_EACH_OF (item, input) {
            if (tb_item_is_reference(tb_review_fields(filler->review), item))
                add_found_items(filler, item, next++);
            else
                add_own_item(filler, item, item == input);
        }
    }
}

static void write_body(const tb_json_t *root, tb_str_t new_input, tb_buf_t *body) {
    const tb_json_t *previous = tb_json_get_given(root, "previous_response_id");
    const tb_json_t *input = tb_json_get(root, "input");
    tb_json_edits_t edits = {0};
    if (previous)
        tb_json_edit_remove(&edits, previous);
    if (input)
        tb_json_edit_replace(&edits, input, new_input);
    else
        tb_json_edit_add(&edits, root, TB_STR("input"), new_input);
    tb_json_edits_apply(&edits, root, body);
    tb_json_edits_free(&edits);
}

static void note_changes(const tb_references_t *references, size_t left_out_count,
                         tb_buf_t *changes) {
    const size_t response_count = references->count > 0 && references->items[0].is_response;
    if (response_count > 0)
        tb_json_add_cstring(changes, NULL, "filled in previous_response_id from the log");
    if (references->count > response_count)
        tb_json_add_cstring(changes, NULL, "filled in each item_reference from the log");
    if (left_out_count > 0)
        tb_json_add_cstring(changes, NULL, "left out reasoning that has no encrypted_content");
}

bool tb_references_fill(const tb_api_request_t *request, const tb_references_t *references,
                        tb_buf_t *body, tb_buf_t *changes, tb_api_error_t *error) {
    if (references->count == 0) {
        tb_buf_add(body, request->root->span);
        return true;
    }
    filler_t filler = {tb_review_begin(request, error),
                       .size =
                           request->root->span.len + sizeof("[{\"role\":\"user\",\"content\":}]")};
    write_input(&filler, request->root, references->items);
    const bool ok = tb_review_end(filler.review, NULL, NULL);
    if (ok) {
        write_body(request->root, tb_buf_str(&filler.input), body);
        note_changes(references, filler.left_out_count, changes);
    }
    tb_buf_free(&filler.input);
    return ok;
}
