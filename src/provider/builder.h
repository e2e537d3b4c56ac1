/* Collects an answer from a provider's fragments, within the limits of a turn, and passes them on
 * in an order that the gRPC contract allows. An answer ends once, complete or with an error;
 * whatever is added after that is ignored. On the way it joins split characters (joiner.h), takes
 * reasoning out of the text (think_tags.h), repairs arguments (arguments.h) and drops calls that
 * were sent twice (partial_call.h).
 *
 * For a relayed turn the builder only observes, since the agent reads the provider's own bytes and
 * judges them itself. It then keeps all text and every call, changes no id and checks no input.
 * What would end another answer with an error becomes a note for the log; only our limits still end
 * it. */
#pragma once

#include "core/buf.h"
#include "history/turn.h"
#include "provider/property_names.h"
#include "json/reader.h"

typedef struct tb_builder tb_builder_t;
typedef struct tb_partial_call tb_partial_call_t; /* A tool call that is still arriving. */

/* Gets text, reasoning and calls, but not the ending. `event` dies on return. */
typedef void tb_sink_t(void *ctx, const tb_event_t *event);

/* `pool` must outlive the builder, and holds the ending. With no `sink`, the builder observes. */
TB_NOT_NULL tb_builder_t *tb_builder_new(tb_pool_t *pool, tb_sink_t *sink, void *ctx);
void tb_builder_free(tb_builder_t *builder);

/* Calls of `alias` are reported as calls of `name`. */
void tb_builder_alias(tb_builder_t *builder, tb_str_t alias, tb_str_t name);
/* The aliases in this table are replaced in the calls' inputs. While it has any, an input is passed
 * on only once it is whole. */
tb_property_names_t *tb_builder_property_names(tb_builder_t *builder);

/* Says what the model was asked, before its answer comes. Keeps nothing of `assignment`. */
void tb_builder_expect(tb_builder_t *builder, const tb_assignment_t *assignment);
void tb_builder_expect_stop_sequences(tb_builder_t *builder, const tb_options_t *options);
/* These two are for options that the provider is not given. The first ends the answer before the
 * first of the request's sequences. The provider's stream is still read for its usage. The
 * second leaves out each call after the first. */
void tb_builder_apply_stop_sequences(tb_builder_t *builder);
void tb_builder_allow_one_call(tb_builder_t *builder);
/* The provider says that it stopped at `named`. That counts only if the request has that sequence.
 */
void tb_builder_note_stop_sequence(tb_builder_t *builder, tb_str_t named);
/* Adds `note` to the notice of the complete answer. */
void tb_builder_add_notice(tb_builder_t *builder, tb_str_t note);
/* Whether the request has a tool of this name, and one whose name starts so and goes on. */
bool tb_builder_has_tool(const tb_builder_t *builder, tb_str_t name);
bool tb_builder_has_longer_tool(const tb_builder_t *builder, tb_str_t start);

/* A function whose name ends in _delta takes a JSON string, which may begin or end in the middle of
 * a character. Any other value, or NULL, adds nothing. */

/* These three return what the answer's text has gained, which is valid until it gains more. */
tb_str_t tb_builder_text(tb_builder_t *builder, tb_str_t text);
tb_str_t tb_builder_text_delta(tb_builder_t *builder, const tb_json_t *delta);
tb_str_t tb_builder_end_text(tb_builder_t *builder); /* Adds what was held back. */

/* These two keep the model's reasoning for the log, and pass it on if the options ask for it. */
void tb_builder_reasoning(tb_builder_t *builder, tb_str_t text);
void tb_builder_reasoning_delta(tb_builder_t *builder, const tb_json_t *delta);

/* Starts a call. An id that is missing, unusable or taken is replaced. A call with the name and
 * input of an earlier one is dropped if it also has that call's id or, if either has no id, its
 * `position`. */
TB_NOT_NULL tb_partial_call_t *tb_builder_call(tb_builder_t *builder, tb_str_t id,
                                               uint64_t position);
/* Only the first name that is not empty counts. */
void tb_builder_name(tb_builder_t *builder, tb_partial_call_t *call, tb_str_t name);
/* For a name that comes in pieces, before the call has any input. */
void tb_builder_rename(tb_builder_t *builder, tb_partial_call_t *call, tb_str_t name);
void tb_builder_input(tb_builder_t *builder, tb_partial_call_t *call, tb_str_t fragment);
void tb_builder_input_delta(tb_builder_t *builder, tb_partial_call_t *call, const tb_json_t *delta);
/* Gives all of the call's input, of which fragments may have come before. Ignores an empty one. */
void tb_builder_whole_input(tb_builder_t *builder, tb_partial_call_t *call, tb_str_t input);
/* The call's input is free text, so a closing brace does not end it. */
void tb_partial_call_takes_text(tb_partial_call_t *call);
/* No more input will come, so calls that wait behind this one may be passed on. */
void tb_builder_close(tb_builder_t *builder, tb_partial_call_t *call);
/* True after tb_builder_close, and also once the input is a whole JSON object. */
bool tb_partial_call_is_closed(const tb_partial_call_t *call);
bool tb_partial_call_has_input(const tb_partial_call_t *call);
/* True if the answer will not have this call. It is known after tb_builder_settle. */
bool tb_partial_call_is_dropped(const tb_partial_call_t *call);
/* The provider says that the model wrote a call which it could not read, and does not send it. */
void tb_builder_lost_call(tb_builder_t *builder, tb_str_t reason);
/* Makes tb_builder_finish end with an error. The answer does not end yet, so that the usage which
 * follows a refusal is still read. */
void tb_builder_refuse(tb_builder_t *builder, int32_t code, tb_error_kind_t kind, tb_str_t reason);
/* The provider has accepted the request, so any later error carries the usage. */
void tb_builder_begin(tb_builder_t *builder);
tb_usage_t *tb_builder_usage(tb_builder_t *builder);

/* An empty buffer that the builder frees, for data that goes into the provider state. */
TB_NOT_NULL tb_buf_t *tb_builder_buffer(tb_builder_t *builder);
/* Adds to such a buffer, counting the bytes as part of the answer. */
void tb_builder_keep(tb_builder_t *builder, tb_buf_t *buffer, tb_str_t bytes);
void tb_builder_keep_delta(tb_builder_t *builder, tb_buf_t *buffer, const tb_json_t *delta);

/* These two end the answer, and the provider state is written between them. The first decides the
 * text and the calls; if the answer was `cut_short` by a token limit, a half-written call is left
 * out. `provider_state` is a JSON object, or empty. */
void tb_builder_settle(tb_builder_t *builder, bool cut_short);
void tb_builder_finish(tb_builder_t *builder, tb_str_t provider_state);
void tb_builder_end_with_error(tb_builder_t *builder, const tb_turn_error_t *error);
/* The same for an error in what the answer says, which an observer only notes. */
void tb_builder_reject(tb_builder_t *builder, const tb_turn_error_t *error);
/* Rejects the answer with 502: the provider sent something that is no answer. */
TB_PRINTF(2) void tb_builder_fail(tb_builder_t *builder, const char *format, ...);
/* The same for an answer that passed one of our own limits, so the error is ours. */
TB_PRINTF(2) void tb_builder_over_limit(tb_builder_t *builder, const char *format, ...);
/* COMPLETE or ERROR, or NULL while the answer goes on. An error's text may hold the key. */
const tb_event_t *tb_builder_ending(const tb_builder_t *builder);

/* ---- Observing ---- */

/* What must be in the log before an agent may see an event. */
typedef enum { TB_NEEDS_NOTHING, TB_NEEDS_CALLS, TB_NEEDS_ENDING } tb_log_need_t;

bool tb_builder_observes(const tb_builder_t *builder);
/* Keeps a part of the answer that is neither text, thinking nor a call. Only an observer does. */
void tb_builder_output(tb_builder_t *builder, tb_str_t json);
void tb_builder_forget_output(tb_builder_t *builder);
/* An agent could act on this event in a way that only the turn's ending will record. */
void tb_builder_hold(tb_builder_t *builder);
/* What the events since the last call of this function need. */
tb_log_need_t tb_builder_take_need(tb_builder_t *builder);
/* Sets the text and calls of `data` to what is new since the last call of this function. They are
 * valid until the builder is next used. */
void tb_builder_take_changes(tb_builder_t *builder, tb_relay_data_t *data);
/* Sets the output and the note, which live as long as the builder. The note may hold the key. */
void tb_builder_describe_end(tb_builder_t *builder, tb_relay_end_t *end);
size_t tb_builder_size(const tb_builder_t *builder);   /* Of the answer so far. */
size_t tb_builder_memory(const tb_builder_t *builder); /* About the bytes that it holds. */
