#include "provider/provider.h"

#include "provider/openai_request.h"

#include <string.h>

const tb_provider_t *const tb_providers[] = {
    &tb_provider_anthropic, &tb_provider_openai, &tb_provider_gemini, &tb_provider_echo, NULL,
};

const tb_provider_t *tb_provider_find(tb_str_t name) {
    for (const tb_provider_t *const *row = tb_providers; *row; row++)
        if (tb_str_eq_any_case(tb_str((*row)->name), name))
            return *row;
    return NULL;
}

bool tb_target_is_vendor(const tb_target_t *target, tb_protocol_t protocol) {
    const tb_url_t *url = &target->base_url;
    if (protocol == TB_PROTOCOL_GEMINI)
        return tb_url_is_within(url, "generativelanguage.googleapis.com");
    return protocol != TB_PROTOCOL_MESSAGES && tb_openai_is_vendor(url);
}

void tb_decoder_finish(const tb_decoder_t *decoder, const tb_translation_t *tr) {
    tb_buf_t *state = tb_builder_buffer(tr->builder);
    tb_builder_settle(tr->builder, tr->cut_short);
    if (decoder->put_state)
        decoder->put_state(state, tr);
    tb_builder_finish(tr->builder, tb_buf_str(state));
}

bool tb_decoder_is_first_choice(const tb_translation_t *tr, const tb_json_t *list,
                                const tb_json_t *choice) {
    const tb_json_t *index = tb_builder_observes(tr->builder) ? tb_json_get(choice, "index") : NULL;
    return index ? tb_json_number(index) == 0 : choice == tb_json_first_item(list);
}
