#include "conversation/view.h"

#include "conversation/note.h"

bool tb_view_is_suspect(const tb_view_source_t *source, const tb_entry_t *entry,
                        tb_model_set_t model) {
    const bool is_unanswered = entry->number > source->last_answer;
    return !entry->is_note && !(entry->hidden_from & model) &&
           (is_unanswered || (entry->refused_by & model) ||
            (entry->hidden_from && !(entry->taken_by & model)));
}

/* The note that takes the entry's place, or TB_NO_NOTE. */
static tb_note_t note_for(const tb_view_source_t *source, const tb_view_spec_t *spec,
                          const tb_entry_t *entry) {
    if (entry->hidden_from & spec->model)
        return entry->is_oversized ? TB_NOTE_TOO_LONG : TB_NOTE_LEFT_OUT;
    if (entry->record->turn >= spec->until || !tb_view_is_suspect(source, entry, spec->model))
        return TB_NO_NOTE;
    return spec->cutbacks & TB_NO_OVERSIZED ? TB_NOTE_TOO_LONG : TB_NOTE_LEFT_OUT;
}

static void add_entry(tb_pool_t *pool, tb_view_t *view, tb_entry_t entry, tb_note_t note) {
    tb_entries_t *entries = &view->entries;
    if (note != TB_NO_NOTE) {
        tb_record_t *record = TB_NEW(pool, tb_record_t, 1);
        record->message.msg = tb_note_message(pool, note, tb_entry_message(&entry));
        if (entries->count > entries->window &&
            tb_note_repeats(&entries->items[entries->count - 1], record))
            return;
        entry = tb_note_entry(record, &entry);
    }
    entries->items[entries->count++] = entry;
    view->size += entry.estimated_size;
}

static void copy_entries(tb_pool_t *pool, const tb_view_source_t *source,
                         const tb_view_spec_t *spec, size_t window, tb_view_t *view) {
    const tb_entries_t *all = source->entries;
    const size_t first_user = tb_entries_first_user_message(all, window);
    view->entries = (tb_entries_t){TB_NEW(pool, tb_entry_t, all->count - window + 1),
                                   .window = first_user < window};
    view->size = 0;
    for (size_t i = first_user; i < all->count; i = i < window ? window : i + 1)
        add_entry(pool, view, all->items[i], note_for(source, spec, &all->items[i]));
}

tb_prompt_records_t tb_view_prompt(const tb_view_source_t *source, const tb_view_spec_t *spec) {
    tb_prompt_records_t prompt = source->prompt;
    if (prompt.system && prompt.system == spec->refused_prompt.system)
        prompt.system = spec->earlier_prompt.system;
    if (prompt.tools && prompt.tools == spec->refused_prompt.tools && !source->needs_tools)
        prompt.tools = spec->earlier_prompt.tools;
    return prompt;
}

tb_view_t tb_view_make(tb_pool_t *pool, const tb_view_source_t *source,
                       const tb_view_spec_t *spec) {
    const tb_entries_t *all = source->entries;
    tb_view_t view = {.entries = *all,
                      .size = source->window_size,
                      .prompt = tb_view_prompt(source, spec),
                      .cutbacks = spec->cutbacks,
                      .model_name = source->model_name,
                      .first_reasoning =
                          spec->cutbacks & TB_NO_REASONING ? UINT64_MAX : spec->first_reasoning};
    size_t window = tb_entries_find(all, spec->first_entry);
    const bool has_own_window = window >= all->window && window < all->count && spec->first_entry;
    if (!has_own_window)
        window = all->window;
    if (window > all->window || spec->until > 0 || spec->has_hidden_entries)
        copy_entries(pool, source, spec, window, &view);

    if (has_own_window && (spec->cutbacks & TB_TRIAL_WINDOWS))
        view.window_note = TB_WINDOW_REFUSED_NOTE;
    else if (window > 0 || source->has_freed_entries)
        view.window_note = TB_WINDOW_FULL_NOTE;
    if (!tb_prompt_is_same(view.prompt, source->prompt))
        view.prompt_note = TB_PROMPT_REFUSED_NOTE;
    return view;
}

tb_cutbacks_t tb_view_media(const tb_view_t *view, uint64_t first) {
    const tb_entries_t *entries = &view->entries;
    tb_cutbacks_t media = 0;
    for (size_t i = tb_entries_find(entries, first); i < entries->count; i++) {
        const tb_entry_t *entry = &entries->items[i];
        if (entry->images + entry->pdfs > 0 && tb_entries_sends(entries, i))
            media |= (entry->images ? TB_NO_IMAGES : 0) | (entry->pdfs ? TB_NO_PDFS : 0);
    }
    return media;
}
