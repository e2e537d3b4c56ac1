/* Stands in for an agent where none has ever subscribed: one turn for each message, with no tools.
 * The message's id is the request's, so after a restart a logged answer is not paid for again. */
#include "history/limits.h"
#include "inbox/state.h"

static void oblige(tb_channel_message_t *mail, bool must_finish) {
    mail->duty = must_finish ? TB_MUST_FINISH : TB_MUST_ASK;
    tb_inbox_poke(mail->engine);
}

static void on_event(tb_agent_t *agent, const tb_event_t *event) {
    tb_channel_message_t *mail = TB_OWNER(agent, tb_channel_message_t, agent);
    if (event->type == TB_EVENT_COMPLETE && event->answer.stop == TB_TOOL_USE)
        oblige(mail, true);
    else if (event->type == TB_EVENT_ERROR && tb_turn_error_is_repaired(&event->error) &&
             mail->retries++ < TB_RETRIES_MAX)
        oblige(mail, false);
}

/* The inbox reports it to the chat. */
static void on_refused(tb_agent_t *agent, tb_status_t status, const char *cause) {
    (void)status;
    tb_log(TB_WARN, "channel \"%s\": a message cannot be answered: %s",
           TB_OWNER(agent, tb_channel_message_t, agent)->origin.channel.ptr, cause);
}

static void deliver(tb_subscriber_t *subscriber, tb_inbox_message_t *letter) {
    (void)subscriber;
    tb_channel_message_t *mail = TB_OWNER(letter, tb_channel_message_t, letter);
    mail->agent = (tb_agent_t){.refuse = on_refused, .event = on_event};
    mail->retries = 0;
    oblige(mail, false);
}

tb_subscriber_t tb_responder = {.deliver = deliver, .keeps_chats_apart = true};

void tb_responder_act(tb_channel_message_t *mail) {
    if (mail->duty == TB_RESTING)
        return;
    tb_inbox_message_t *letter = &mail->letter;
    tb_request_t request = {.conversation = tb_str(letter->own_conversation),
                            .reply_to = tb_str(letter->id.hex),
                            .finish = mail->duty == TB_MUST_FINISH};
    if (!request.finish) {
        request.request_id = request.reply_to;
        request.messages = &letter->msg;
        request.message_count = 1;
        request.has_tools = true;
    }
    mail->duty = TB_RESTING;
    tb_engine_turn(mail->engine, &request, &mail->agent);
}
