/* A client is one agent, team or person with a token of its own. Like the catalog's structs, these
 * contain no pointers and start zeroed. */
#pragma once

#include "conf/catalog.h"
#include "conf/money.h"
#include "core/crypto.h"

#define TB_CLIENTS_MAX 4096
#define TB_CLIENT_TOKENS_MAX 4 /* Of one client, for a rotation. */

/* A limit of 0 allows nothing, so it differs from none. */
typedef struct {
    bool is_set;
    uint64_t value;
} tb_limit_t;

/* An empty list matches nothing, so it differs from none. */
typedef struct {
    bool is_set;
    tb_globs_t globs;
} tb_glob_limit_t;

typedef struct {
    uint32_t count;
    tb_hash_t items[TB_CLIENT_TOKENS_MAX];
} tb_token_hashes_t;

typedef struct {
    char name[TB_CLIENT_NAME_SIZE];
    char token_file[TB_PATH_SIZE];
    tb_token_hashes_t token_sha256; /* Once it is loaded, also that of `token_file`. */
    tb_hash_t account; /* The tb_account_key of a resource's service account, or empty. */
    tb_glob_limit_t models, provider_tools;
    tb_limit_t daily_usd, monthly_usd; /* Each value is a tb_money_t. */
    tb_limit_t daily_tokens, requests_per_minute, concurrency;
    bool paused;
} tb_client_conf_t;

#define TB_EXEC_TOKENS_MAX 512

/* The token of one command that runs under `tightbeam exec`. Its members are byte-sized, so it can
 * be read straight from a message. */
typedef struct {
    char client[TB_CLIENT_NAME_SIZE];
    tb_hash_t hash;
} tb_exec_token_t;

extern const tb_client_conf_t tb_unlimited_client; /* "default", where `clients` is not set. */

const char *tb_channel_client(const tb_channel_t *channel); /* The name of that client. */
/* In these two, `client` is NULL if it has been removed, and may then use nothing. */
bool tb_client_may_use(const tb_client_conf_t *client, const char *model_name);
/* Whether both the model's and the client's `provider_tools` allow that type. */
bool tb_client_may_use_tool(const tb_client_conf_t *client, const tb_model_t *model, tb_str_t type);
/* Stands for a service account in the index of tokens. No token has this as its hash. */
tb_hash_t tb_account_key(tb_str_t namespace, tb_str_t name);
/* Takes a SHA-256 hash in hexadecimal. An error lacks its subject. */
bool tb_token_hashes_add(tb_token_hashes_t *hashes, tb_str_t hex, tb_err_t *err);
