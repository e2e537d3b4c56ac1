/* A view is a history as one request shows it: the window and the prompt, with cutbacks made. The
 * history itself stays whole, so another model, or a later turn, can be sent more. */
#pragma once

#include "conversation/entry.h"
#include "conversation/estimate.h"

/* The parts of a history that a view is made from. */
typedef struct {
    tb_entries_t *entries;
    uint64_t last_answer; /* The number of its entry, or 0. */
    size_t window_size;   /* The estimated size of the window. */
    bool has_freed_entries;
    tb_prompt_records_t prompt;          /* What the latest turn asks for. */
    tb_prompt_records_t answered_prompt; /* One that the model is known to take, or none. */
    uint64_t turn, submission_turn;      /* See history.h for "submission". */
    uint64_t submission_entry;           /* The number of the submission's first entry. */
    tb_str_t model_name;                 /* Of the latest turn. */
    bool needs_tools; /* The latest turn forces a call, so no other tools will do. */
} tb_view_source_t;

/* What a view leaves out. {0} is nothing. */
typedef struct {
    tb_cutbacks_t cutbacks;
    tb_model_set_t model;     /* Only the model that the request is for. */
    uint64_t first_entry;     /* The number of the entry at which the window starts. */
    uint64_t first_reasoning; /* Entries with a lower number are sent without provider state. */
    uint64_t until;           /* The suspects of the turns before this one are left out. */
    bool has_hidden_entries;  /* Some entry's `hidden_from` has the model. */
    /* Where the source has a part of `refused_prompt`, that of `earlier_prompt` is sent. That is
     * the prompt which the model last answered with. */
    tb_prompt_records_t refused_prompt, earlier_prompt;
} tb_view_spec_t;

typedef struct {
    tb_entries_t entries;
    size_t size; /* The estimated size of the entries that are sent. */
    tb_prompt_records_t prompt;
    tb_cutbacks_t cutbacks;
    uint64_t first_reasoning;
    tb_str_t model_name;
    /* Lines that tell the model why it lacks the older messages, or the new prompt. Or NULL. */
    const char *window_note, *prompt_note;
} tb_view_t;

/* The result lies in `pool` and in the source. */
tb_view_t tb_view_make(tb_pool_t *pool, const tb_view_source_t *source, const tb_view_spec_t *spec);
tb_prompt_records_t tb_view_prompt(const tb_view_source_t *source, const tb_view_spec_t *spec);
/* A suspect is a message that may be why the model refuses: it has had no answer yet, or this model
 * or another refused it, and this one has not answered a request that had it. */
bool tb_view_is_suspect(const tb_view_source_t *source, const tb_entry_t *entry,
                        tb_model_set_t model);
/* Those of TB_NO_MEDIA that would change an entry from number `first` on. */
tb_cutbacks_t tb_view_media(const tb_view_t *view, uint64_t first);
