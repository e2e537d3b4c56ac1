/* Formats the records of relayed turns for a person, by the rules of transcript.h. A request holds
 * the agent's whole history, so only what is new in it is shown. Marks say where it departs from an
 * earlier history (branches.h), and which assistant messages no model gave (provenance.h). */
#pragma once

#include "history/record.h"

typedef struct tb_relayed_transcript tb_relayed_transcript_t;

tb_relayed_transcript_t *tb_relayed_transcript_new(void);
void tb_relayed_transcript_free(tb_relayed_transcript_t *transcript); /* Accepts NULL. */
/* Takes each record that has `relayed`, in the order of the log. */
void tb_relayed_transcript_add(tb_relayed_transcript_t *transcript, tb_buf_t *out,
                               const tb_record_t *record);
