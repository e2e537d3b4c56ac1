/* Remembers what models have said in a log of relayed turns. An agent writes its own history, so an
 * assistant message in a request may be one that no model gave. White space in a text and the
 * spelling of a call's input do not count, since agents change those. */
#pragma once

#include "transcript/entry.h"
#include "json/reader.h"

typedef struct tb_provenance tb_provenance_t;

tb_provenance_t *tb_provenance_new(void);
void tb_provenance_free(tb_provenance_t *provenance);

void tb_provenance_begin_turn(tb_provenance_t *provenance, uint64_t turn, tb_protocol_t protocol);
/* Takes the assistant message with which the turn's request ends, for the model to continue. */
void tb_provenance_add_prefill(tb_provenance_t *provenance, uint64_t turn,
                               const tb_message_t *prefill);
/* Takes the calls of a `calls` record, or the text and calls of an ending. */
void tb_provenance_add(tb_provenance_t *provenance, uint64_t turn, const tb_message_t *given,
                       bool was_cut);
/* Takes reasoning that the answer's provider state lacks. */
void tb_provenance_add_thought(tb_provenance_t *provenance, uint64_t turn, tb_str_t text);
/* Takes an array of the answer's other parts; for Responses, of all its items. */
void tb_provenance_add_output(tb_provenance_t *provenance, uint64_t turn, const tb_json_t *output);

/* Whether the messages together are one turn's answer, or a part of it. If several turns gave the
 * same answer, `likely_turn` comes first, and then the latest. */
tb_origin_t tb_provenance_find(const tb_provenance_t *provenance, tb_protocol_t protocol,
                               const tb_message_t *const *messages, size_t count,
                               uint64_t likely_turn);
/* Whether an answer in the log has this text of tb_thoughts_of. */
bool tb_provenance_has_thought(const tb_provenance_t *provenance, tb_str_t text);
/* Whether all that a `reasoning` item of Responses holds came from a model. */
bool tb_provenance_has_reasoning(const tb_provenance_t *provenance, const tb_json_t *item);
