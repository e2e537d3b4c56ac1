#include "runtime/errand.h"

#include "core/crypto.h"
#include "core/log.h"

#include <inttypes.h>
#include <stdlib.h>

#define ERRAND_OF(each) TB_OWNER(each, tb_errand_t, ask)

static void on_failed(tb_ask_t *ask, const tb_turn_error_t *fault) {
    tb_log(TB_WARN, "a turn failed with error %" PRId32 ": %.*s", fault->code,
           TB_FMT(fault->message));
    ERRAND_OF(ask)->ended(ERRAND_OF(ask));
}

/* Every turn states its prompt and tools, so nothing depends on what the daemon remembers. It logs
 * them only when they change. A step has the same request_id in any process. */
static void take_turn(tb_errand_t *errand, const tb_persona_t *agent, tb_request_t request,
                      void (*answered)(tb_ask_t *ask, const tb_answer_t *answer)) {
    request.agent = agent->name;
    request.has_system = request.has_tools = true;
    request.system = agent->prompt;
    request.conversation = errand->conversation;
    request.reply_to = errand->reply_to;
    errand->request_id.len = 0;
    tb_buf_add(&errand->request_id, errand->id);
    if (agent == errand->conf->roster.router) {
        tb_buf_puts(&errand->request_id, "-router");
    } else {
        tb_buf_printf(&errand->request_id, "-%" PRIu32, errand->rounds);
        request.tools = (tb_tool_t *)errand->conf->toolbox.tools;
        request.tool_count = errand->conf->toolbox.count;
    }
    request.request_id = tb_buf_str(&errand->request_id);
    errand->ask = (tb_ask_t){request, .answered = answered, .failed = on_failed};
    tb_uplink_ask(&errand->ask);
}

static bool is_out_of_rounds(const tb_errand_t *errand) {
    return errand->rounds > errand->conf->rounds_max;
}

static void on_results(void *ctx, tb_message_t *results, size_t count);

/* True if another process may have had this answer, and run its calls. A replay to a repeated
 * sending is no proof of the contrary, since the earlier sending may never have arrived. */
static bool is_inherited(tb_errand_t *errand) {
    const tb_ask_t *ask = &errand->ask;
    errand->has_led |= ask->was_answered_anew;
    return !ask->was_answered_anew && (ask->sendings == 1 || !errand->has_led);
}

/* After max_tokens the exchange is over for the daemon, and a call's input may be cut short. */
static void on_answer(tb_ask_t *ask, const tb_answer_t *answer) {
    tb_errand_t *errand = ERRAND_OF(ask);
    if (answer->stop == TB_MAX_TOKENS)
        tb_log(TB_WARN, "an answer was cut off%s; raise the model's max-tokens",
               answer->msg.call_count ? ", so its tool calls were not run" : "");
    const bool was_anothers = is_inherited(errand);
    if (answer->stop != TB_TOOL_USE || (ask->request.finish && !was_anothers)) {
        errand->ended(errand);
        return;
    }
    errand->rounds++;
    if (was_anothers) {
        on_results(errand, NULL, 0);
        return;
    }
    const char *refusal = NULL;
    if (is_out_of_rounds(errand)) {
        refusal = "Not run: the limit on rounds of tool calls was reached.";
        tb_log(TB_WARN, "stopping the model after %" PRIu32 " rounds; raise --max-iterations",
               errand->conf->rounds_max);
    }
    tb_pool_free(errand->pool);
    errand->pool = tb_pool_new();
    errand->round = tb_round_start(&errand->conf->toolbox, errand->pool, &answer->msg, refusal,
                                   on_results, errand);
}

static void on_results(void *ctx, tb_message_t *results, size_t count) {
    tb_errand_t *errand = ctx;
    errand->round = NULL;
    const tb_request_t request = {
        .messages = results, .message_count = count, .finish = is_out_of_rounds(errand)};
    take_turn(errand, *errand->speaker, request, on_answer);
}

/* The router's turn has put the message in the conversation. */
static void on_routed(tb_ask_t *ask, const tb_answer_t *answer) {
    tb_errand_t *errand = ERRAND_OF(ask);
    errand->has_led = ask->was_answered_anew;
    tb_buf_t text = {0};
    for (size_t i = 0; i < answer->msg.block_count; i++)
        if (answer->msg.blocks[i].type == TB_TEXT)
            tb_buf_add(&text, answer->msg.blocks[i].data);
    const tb_persona_t *picked = tb_roster_find(&errand->conf->roster, tb_buf_str(&text));
    tb_buf_free(&text);
    if (picked)
        *errand->speaker = picked;
    else
        tb_log(TB_WARN,
               "the router named no agent, so \"%.*s\" answers; have its prompt ask for a name "
               "alone",
               TB_FMT((*errand->speaker)->name));
    take_turn(errand, *errand->speaker, (tb_request_t){0}, on_answer);
}

tb_errand_t *tb_errand_new(const tb_errand_conf_t *conf, const tb_persona_t **speaker,
                           const tb_delivery_t *delivery) {
    tb_errand_t *errand = tb_alloc(sizeof *errand);
    *errand = (tb_errand_t){.conf = conf, .speaker = speaker, .pool = tb_pool_new()};
    const tb_id_t random = tb_random_id();
    errand->names = tb_pool_new();
    errand->id = tb_pool_copy(errand->names, delivery->id.len ? delivery->id : tb_str(random.hex));
    errand->conversation = tb_pool_copy(errand->names, delivery->conversation);
    errand->message = tb_message_copy(errand->pool, &delivery->msg);
    if (delivery->id.len > 0)
        tb_errand_address(errand);
    return errand;
}

void tb_errand_start(tb_errand_t *errand, void (*ended)(tb_errand_t *errand)) {
    errand->ended = ended;
    const tb_request_t request = {.messages = &errand->message, .message_count = 1};
    if (errand->conf->roster.router)
        take_turn(errand, errand->conf->roster.router, request, on_routed);
    else
        take_turn(errand, *errand->speaker, request, on_answer);
}

void tb_errand_address(tb_errand_t *errand) {
    errand->ask.request.reply_to = errand->reply_to = errand->id;
}

void tb_errand_free(tb_errand_t *errand) {
    tb_round_cancel(errand->round);
    tb_uplink_forget(&errand->ask);
    tb_pool_free(errand->pool);
    tb_pool_free(errand->names);
    tb_buf_free(&errand->request_id);
    free(errand);
}
