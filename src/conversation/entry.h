/* A history's messages, as the rest of this folder is given them to read. */
#pragma once

#include "history/record.h"

/* A bit for each model that has refused one of the conversation's requests. See refusals.h. */
typedef uint16_t tb_model_set_t;

/* Stands for the name of one of our models. 0 is none. */
typedef uint64_t tb_model_tag_t;

tb_model_tag_t tb_model_tag(tb_str_t model_name);

/* One message. Its sizes are kept here, because each turn adds them all up. */
typedef struct {
    const tb_record_t *record;
    uint64_t number; /* Counts from 1, and stays when other entries are removed. */
    size_t json_size, estimated_size, images, pdfs;
    bool ended_a_request; /* A request that went to a provider had this as its last message. */
    bool is_note;         /* It takes the place of a message. See note.h. */
    /* Of an answer with provider state. Each model may be another account, so only this one gets
     * that state back. */
    tb_model_tag_t made_by;

    tb_model_set_t refused_by; /* These refused it while it was new, and have not taken it since. */
    tb_model_set_t taken_by;   /* These are known to have answered a request that had it. */
    tb_model_set_t hidden_from; /* These get a note in its place, for good. */
    bool is_oversized;          /* That is because of its length. */
} tb_entry_t;

typedef struct {
    tb_entry_t *items;
    size_t count;
    size_t window; /* The index of the oldest entry in the window. */
} tb_entries_t;

tb_entry_t tb_entry_of(const tb_record_t *record, uint64_t number); /* Borrows the record. */

static inline const tb_message_t *tb_entry_message(const tb_entry_t *entry) {
    return &entry->record->message.msg;
}

/* The index of the first entry whose number is at least `number`, or the count of entries. */
size_t tb_entries_find(const tb_entries_t *entries, uint64_t number);
/* The index of the nearest user's message at or before `at`, or `at` if there is none. That message
 * holds the task that entry `at` is part of, so it is sent even if the window starts after it. */
size_t tb_entries_first_user_message(const tb_entries_t *entries, size_t at);

/* Whether the entry at `at` is in the window, or holds the task of the window's first entry. */
static inline bool tb_entries_sends(const tb_entries_t *entries, size_t at) {
    return at >= entries->window || at == tb_entries_first_user_message(entries, entries->window);
}
