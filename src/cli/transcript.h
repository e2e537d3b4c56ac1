/* Formats log records as text for a person. Only a record's heading starts in the first column,
 * and control characters are escaped. So the text of a message cannot imitate a record or
 * control the terminal. */
#pragma once

#include "history/record.h"

void tb_transcript_add(tb_buf_t *out, const tb_record_t *record);
