/* The lines that tell a model what it does not see, and why. */
#pragma once

#include "conversation/entry.h"

#define TB_WINDOW_FULL_NOTE "[Earlier messages were left out, to fit the context window.]"
#define TB_WINDOW_REFUSED_NOTE                                                                     \
    "[Earlier messages were left out, because the provider refused a request that had them.]"
#define TB_PROMPT_REFUSED_NOTE                                                                     \
    "[The newest system prompt or tools were left out, because the provider refused a request "    \
    "that had them.]"
#define TB_IMAGE_REFUSED_NOTE                                                                      \
    "[An image was left out, because the provider refused a request that had images.]"
#define TB_PDF_REFUSED_NOTE                                                                        \
    "[A PDF was left out, because the provider refused a request that had PDFs.]"

/* Why a note takes the place of a message. */
typedef enum {
    TB_NO_NOTE,
    TB_NOTE_REFUSED,
    TB_NOTE_TOO_LONG,
    TB_NOTE_LEFT_OUT,
    TB_NOTE_CANCELLED, /* This one stands for the rest of a task. */
} tb_note_t;

/* The note for a tool's result is a result, so that the model does not run the tool again. Any
 * other note is a user's message. It lies in `pool`. */
tb_message_t tb_note_message(tb_pool_t *pool, tb_note_t note, const tb_message_t *replaced);
/* A record with that note. `replaced` is a message's record, or NULL for a user's message. */
const tb_record_t *tb_note_record(tb_note_t note, const tb_record_t *replaced);
/* Borrows `record`, which holds such a message. */
tb_entry_t tb_note_entry(const tb_record_t *record, const tb_entry_t *replaced);
/* Whether the note in `record` would only say again what the entry before it says. */
bool tb_note_repeats(const tb_entry_t *before, const tb_record_t *record);
