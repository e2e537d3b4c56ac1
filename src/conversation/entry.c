#include "conversation/entry.h"

#include "conversation/estimate.h"
#include "core/crypto.h"

#include <stdlib.h>

tb_model_tag_t tb_model_tag(tb_str_t model_name) {
    tb_hash_t hash = tb_sha256(model_name);
    hash.hex[2 * sizeof(tb_model_tag_t)] = 0;
    return strtoull(hash.hex, NULL, 16) | 1;
}

tb_entry_t tb_entry_of(const tb_record_t *record, uint64_t number) {
    const tb_message_t *msg = &record->message.msg;
    tb_entry_t entry = {record, number, .json_size = tb_message_json_size(msg),
                        .estimated_size = tb_estimate_message_size(msg)};
    for (size_t i = 0; i < msg->block_count; i++) {
        entry.images += msg->blocks[i].type == TB_IMAGE;
        entry.pdfs += msg->blocks[i].type == TB_PDF;
    }
    return entry;
}

size_t tb_entries_find(const tb_entries_t *entries, uint64_t number) {
    size_t low = 0, high = entries->count;
    while (low < high) {
        const size_t middle = low + (high - low) / 2;
        if (entries->items[middle].number < number)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

size_t tb_entries_first_user_message(const tb_entries_t *entries, size_t at) {
    for (size_t i = at + 1; at > 0 && i-- > 0;)
        if (tb_entry_message(&entries->items[i])->role == TB_USER)
            return i;
    return at;
}
