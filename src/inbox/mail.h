/* The mail between the inbox's leader (leader.h) and each replica's proxy (proxy.h). It goes
 * through store/mail_client.h, except that mail to the own replica only waits for the next tick.
 *
 * Each mail has a "type". All but "hello" have the "epoch" of the leader, a random id for one
 * unbroken time of leading. Mail of another epoch is dropped, and at a new epoch a proxy sends
 * again all that the leader has to know. A "number" is a proxy's name for a subscriber, a turn or a
 * request.
 *
 *   from a proxy      members                                       the leader's answer
 *   hello             (to all, from a new mailbox)                  leader
 *   follow            can_lead
 *   subscribe         number, client, id, held, and flags           deliver, cancel, holds, end
 *   leaving           number: it takes no further message
 *   unsubscribe       number, clean
 *   open_turn         number, client, conversation, reply_to, flags go_ahead, and later cancel_turn
 *   end_turn          number, report, waits, sent_again             done, once that is stored
 *   end_subscription  number, client, id                            done
 *   cancel_task       number, conversation                          done
 *
 * A leader also sends "leader", with its term, to all when it begins, and "held" when it hands
 * over.
 */
#pragma once

#include "host/host.h"
#include "store/mailbox.h"
#include "json/json.h"

#define TB_INBOX_MAIL_TOPIC "inbox"

typedef void tb_inbox_mail_send_t(tb_mailbox_t to, tb_str_t json);

/* Starts as zeros, except for the first two. */
typedef struct {
    tb_host_t *host;
    tb_inbox_mail_send_t *send;
    tb_mailbox_t own; /* TB_NO_MAILBOX while none is open. */
    tb_buf_t draft;
    tb_buf_t to_self; /* Each mail's size as a size_t, and then its JSON. */
} tb_inbox_mail_t;

/* Returns the mail's open object, to which the caller may add members before it sends the mail. */
tb_buf_t *tb_inbox_mail_begin(tb_inbox_mail_t *mail, const char *type, const tb_id_t *epoch,
                              uint64_t number);
/* Unlike in store/mail_client.h, mail to all reaches this replica too. */
void tb_inbox_mail_send(tb_inbox_mail_t *mail, tb_mailbox_t to);
/* Passes on the mail to this replica, and any more that this causes. */
void tb_inbox_mail_receive_own(tb_inbox_mail_t *mail,
                               void (*receive)(void *ctx, tb_mailbox_t from, tb_str_t json),
                               void *ctx);
void tb_inbox_mail_set_mailbox(tb_inbox_mail_t *mail, tb_mailbox_t own);

static inline bool tb_inbox_mail_is(const tb_json_t *json, const char *type) {
    return tb_str_is(tb_json_get_string(json, "type"), type);
}

static inline uint64_t tb_inbox_mail_number(const tb_json_t *json) {
    return tb_json_get_count(json, "number");
}
