#include "turn/ending.h"

#include "core/utf8.h"
#include "history/limits.h"
#include "history/relayed_record.h"
#include "turn/validate.h"

tb_record_t *tb_ending_failed(uint64_t turn, const tb_turn_error_t *error) {
    tb_record_t *record = tb_record_new(TB_RECORD_FAILED, turn);
    record->ending.is_unsent = true;
    record->ending.error = *error;
    record->ending.error.notice = TB_STR("");
    record->ending.error.message =
        tb_validate_text(record->pool, tb_utf8_cut(error->message, TB_ERROR_TEXT_MAX));
    return record;
}

tb_record_t *tb_ending_cancelled(uint64_t turn) {
    tb_record_t *record = tb_record_new(TB_RECORD_CANCELLED, turn);
    record->ending.is_unsent = true;
    return record;
}

tb_record_t *tb_ending_to_fallback(const tb_record_t *failed, const char *failed_model,
                                   const char *next_model, bool is_relayed) {
    tb_record_t *record = is_relayed ? tb_relayed_record_new(TB_RECORD_FALLBACK, failed->turn)
                                     : tb_record_new(TB_RECORD_FALLBACK, failed->turn);
    record->ending = failed->ending;
    tb_record_set_receipt(record, failed->receipt);
    record->ending.text = tb_pool_copy(record->pool, failed->ending.text);
    record->ending.error.message = tb_pool_copy(record->pool, failed->ending.error.message);
    record->ending.failed_model = tb_pool_copy(record->pool, tb_str(failed_model));
    record->ending.next_model = tb_pool_copy(record->pool, tb_str(next_model));
    return record;
}
