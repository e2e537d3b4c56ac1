#include "inbox/arrival.h"

#include "history/chat.h"

#define KEPT_WITHOUT_CHANNEL (7 * TB_DAY)

tb_arrival_t tb_arrival_copy(tb_pool_t *pool, const tb_arrival_t *arrival) {
    return (tb_arrival_t){tb_pool_copy(pool, arrival->channel),
                          tb_message_ref_copy(pool, arrival->ref), arrival->time};
}

tb_id_t tb_arrival_message_id(const tb_arrival_t *arrival) {
    return tb_chat_message_id(arrival->channel, arrival->ref.chat, arrival->ref.message_id);
}

tb_id_t tb_arrival_chat_id(const tb_arrival_t *arrival) {
    return tb_arrival_message_id(&(tb_arrival_t){arrival->channel, .ref.chat = arrival->ref.chat});
}

bool tb_arrival_has_expired(const tb_arrival_t *arrival, const tb_host_t *host,
                            const tb_scheduler_t *scheduler) {
    /* Until the Jobs have been adopted, the catalog may not have been read either. */
    return !tb_scheduler_awaits_adoption(scheduler) &&
           !tb_conf_channel(tb_host_conf(host), arrival->channel) &&
           tb_host_utc(host) - arrival->time > KEPT_WITHOUT_CHANNEL;
}
