/* Log records as text for a person. Only a record's heading starts at the margin, and no control
 * character gets through, so what someone wrote can neither pass for a record nor drive a terminal.
 */
#pragma once

#include "history/record.h"

void tb_transcript_add(tb_buf_t *out, const tb_record_t *record);
