/* The changes are sorted by their place in the text. One walk then goes down only into the arrays
 * and objects that hold a change, and copies every other value as a whole. */
#include "json/edit.h"

#include "json/writer.h"

#include <stdlib.h>

typedef enum { REMOVE, REPLACE, RENAME, ADD } action_t;

typedef struct tb_json_edit {
    action_t action;
    const tb_json_t *value;
    tb_str_t key, json;
    size_t order;
} edit_t;

typedef struct {
    const edit_t *next, *end; /* The changes that the walk has not passed yet. */
    tb_buf_t *out;
} walk_t;

static void push(tb_json_edits_t *edits, edit_t edit) {
    edits->items = tb_grow(edits->items, edits->count, &edits->capacity, sizeof(edit));
    edit.order = edits->count;
    edits->items[edits->count++] = edit;
}

void tb_json_edit_remove(tb_json_edits_t *edits, const tb_json_t *value) {
    push(edits, (edit_t){REMOVE, .value = value});
}

void tb_json_edit_replace(tb_json_edits_t *edits, const tb_json_t *value, tb_str_t json) {
    push(edits, (edit_t){REPLACE, value, .json = json});
}

void tb_json_edit_rename(tb_json_edits_t *edits, const tb_json_t *member, tb_str_t key) {
    push(edits, (edit_t){RENAME, member, .key = key});
}

void tb_json_edit_add(tb_json_edits_t *edits, const tb_json_t *object, tb_str_t key,
                      tb_str_t json) {
    push(edits, (edit_t){ADD, object, .key = key, .json = json});
}

static int compare_edits(const void *left, const void *right) {
    const edit_t *a = left, *b = right;
    if (a->value != b->value)
        return a->value->span.ptr < b->value->span.ptr ? -1 : 1;
    return a->order < b->order ? -1 : 1;
}

static const char *end_of(const tb_json_t *value) {
    return value->span.ptr + value->span.len;
}

static void copy(const walk_t *walk, const char *from, const char *to) {
    tb_buf_add(walk->out, (tb_str_t){from, (size_t)(to - from)});
}

static bool has_edit_before(const walk_t *walk, const char *place) {
    return walk->next < walk->end && walk->next->value->span.ptr < place;
}

/* Drops the changes before `value`, and returns the last that removes or replaces it, or NULL. */
static const edit_t *move_to(walk_t *walk, const tb_json_t *value) {
    while (has_edit_before(walk, value->span.ptr))
        walk->next++;
    const edit_t *last = NULL;
    for (const edit_t *edit = walk->next; edit < walk->end && edit->value == value; edit++)
        if (edit->action == REMOVE || edit->action == REPLACE)
            last = edit;
    return last;
}

static void write_value(walk_t *walk, const tb_json_t *value, const edit_t *replacement);

static const char *start_of(const tb_json_t *child) {
    return child->key_span.ptr ? child->key_span.ptr : child->span.ptr;
}

/* Writes what stands before the value of a member. The walk must have moved to that member. */
static void write_key(const walk_t *walk, const tb_json_t *child) {
    const edit_t *last = NULL;
    for (const edit_t *edit = walk->next; edit < walk->end && edit->value == child; edit++)
        if (edit->action == RENAME)
            last = edit;
    if (last)
        tb_json_quote(walk->out, last->key);
    copy(walk, start_of(child) + (last ? child->key_span.len : 0), child->span.ptr);
}

/* Writes the items or members that stay. Moves `at` past the last, and says whether any stayed.
 * NOLINTNEXTLINE(misc-no-recursion): no deeper than the reader's limit. */
static bool write_children(walk_t *walk, const tb_json_t *parent, const char **at) {
    bool has_any = false;
    for (const tb_json_t *child = parent->first; child; *at = end_of(child), child = child->next) {
        const edit_t *edit = move_to(walk, child);
        if (edit && edit->action == REMOVE)
            continue;
        /* The first that stays must not bring its comma along. */
        if (has_any)
            copy(walk, *at, start_of(child));
        else
            copy(walk, parent->span.ptr + 1, start_of(parent->first));
        write_key(walk, child);
        write_value(walk, child, edit);
        has_any = true;
    }
    return has_any;
}

/* NOLINTNEXTLINE(misc-no-recursion): no deeper than the reader's limit. */
static void write_container(walk_t *walk, const tb_json_t *value) {
    const edit_t *edit = walk->next;
    const char *at = value->span.ptr + 1;
    copy(walk, value->span.ptr, at);
    bool has_any = write_children(walk, value, &at);
    for (; edit < walk->end && edit->value == value; edit++) {
        if (edit->action != ADD)
            continue;
        if (has_any)
            tb_buf_puts(walk->out, ",");
        has_any = true;
        tb_json_quote(walk->out, edit->key);
        tb_buf_puts(walk->out, ":");
        tb_buf_add(walk->out, edit->json);
    }
    copy(walk, at, end_of(value));
}

/* NOLINTNEXTLINE(misc-no-recursion): no deeper than the reader's limit. */
static void write_value(walk_t *walk, const tb_json_t *value, const edit_t *replacement) {
    if (replacement)
        tb_buf_add(walk->out, replacement->json);
    else if (value->type >= TB_JSON_ARRAY && has_edit_before(walk, end_of(value)))
        write_container(walk, value);
    else
        tb_buf_add(walk->out, value->span);
}

void tb_json_edits_apply(tb_json_edits_t *edits, const tb_json_t *root, tb_buf_t *out) {
    if (edits->count == 0) {
        tb_buf_add(out, root->span);
        return;
    }
    qsort(edits->items, edits->count, sizeof(edit_t), compare_edits);
    walk_t walk = {edits->items, edits->items + edits->count, out};
    write_value(&walk, root, move_to(&walk, root));
}

tb_str_t tb_json_edits_finish(tb_json_edits_t *edits, const tb_json_t *root, tb_pool_t *pool) {
    tb_buf_t out = {0};
    tb_json_edits_apply(edits, root, &out);
    const tb_str_t text = tb_pool_copy(pool, tb_buf_str(&out));
    tb_buf_free(&out);
    tb_json_edits_free(edits);
    return text;
}

void tb_json_edits_free(tb_json_edits_t *edits) {
    free(edits->items);
    *edits = (tb_json_edits_t){0};
}
