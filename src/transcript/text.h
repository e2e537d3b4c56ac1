/* Writes entries as text for a person. Only a heading starts in the first column, and control
 * characters are escaped. So the text of a message cannot imitate a record or control the terminal.
 */
#pragma once

#include "transcript/reader.h"

/* Reads `record`, and appends the lines of its entries. */
void tb_transcript_add_text(tb_transcript_t *transcript, const tb_record_t *record,
                            bool shows_reasoning, tb_buf_t *out);
/* Appends what the record of an EVENT entry says, with no time and no line end. */
void tb_transcript_describe_event(tb_buf_t *out, const tb_record_t *record);
