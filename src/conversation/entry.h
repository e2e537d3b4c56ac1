/* A history's messages, as window.h and render.h are given them to read. */
#pragma once

#include "history/record.h"

/* One message. Its sizes are kept here, because each turn adds them all up. */
typedef struct {
    const tb_record_t *record;
    size_t json_size, estimated_size, images;
    bool ended_a_request;  /* A request that went to a provider had this as its last message. */
    bool state_is_refused; /* A provider refused its provider state, which is no longer sent. */
} tb_entry_t;

typedef struct {
    tb_entry_t *items;
    size_t count;
    size_t window; /* The index of the oldest entry in the window. */
} tb_entries_t;

static inline const tb_message_t *tb_entry_message(const tb_entry_t *entry) {
    return &entry->record->message.msg;
}

/* The index of the nearest user's message at or before `at`, or `at` if there is none. That message
 * holds the task that entry `at` is part of, so it is sent even if the window starts after it. */
static inline size_t tb_entries_first_user_message(const tb_entries_t *entries, size_t at) {
    for (size_t i = at + 1; at > 0 && i-- > 0;)
        if (tb_entry_message(&entries->items[i])->role == TB_USER)
            return i;
    return at;
}
