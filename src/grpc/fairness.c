#include "grpc/fairness.h"

static void hold(tb_connection_share_t *share, tb_shares_t *shares, tb_str_t holder) {
    tb_str_copy(share->holder, sizeof share->holder, holder);
    tb_holding_set(&share->holding, shares, holder, 1);
}

void tb_fairness_add_stranger(tb_fairness_t *fairness, tb_connection_t *connection,
                              const char *address) {
    hold(tb_connection_share(connection), &fairness->strangers, tb_str(address));
}

bool tb_fairness_close_stranger(tb_fairness_t *fairness) {
    for (tb_holding_t *holding; (holding = tb_shares_oldest_of_largest(&fairness->strangers));) {
        tb_connection_t *connection =
            tb_connection_of_share(TB_OWNER(holding, tb_connection_share_t, holding));
        if (!tb_connection_is_of_job(connection)) {
            tb_connection_close(connection, "it had no place, and newer ones needed the room");
            return true;
        }
        tb_holding_drop(holding);
    }
    return false;
}

bool tb_fairness_admit_connection(tb_fairness_t *fairness, const tb_incoming_t *call,
                                  size_t limit) {
    if (!call->connection)
        return true;
    tb_connection_share_t *share = tb_connection_share(call->connection);
    if (share->has_place)
        return true;
    share->has_place = tb_shares_allow_one(&fairness->connections, call->client,
                                           fairness->connections.total, limit);
    /* Without a place it counts against its client, and not against others at its address. */
    hold(share, share->has_place ? &fairness->connections : &fairness->strangers, call->client);
    return share->has_place;
}

bool tb_fairness_admit_call(tb_fairness_t *fairness, const tb_incoming_t *call, size_t limit) {
    const bool has_token = call->client.len > 0;
    if (!call->connection || (!has_token && tb_connection_is_of_job(call->connection)))
        return true;
    const tb_str_t holder =
        has_token ? call->client : tb_str(tb_connection_share(call->connection)->holder);
    if (!tb_shares_allow_one(&fairness->calls, holder, fairness->calls.total, limit))
        return false;
    tb_str_copy(call->rpc->holder, sizeof call->rpc->holder, holder);
    tb_holding_set(&call->rpc->holding, &fairness->calls, holder, 1);
    return true;
}
