/* src/conf turns a configuration file into a tb_conf_t.
 *
 * tb_conf_load works in four steps. libconfig parses the file (file.c), after a check for mistakes
 * that libconfig would miss (syntax.c). The tables in table.c, with one row for each setting, give
 * the types, limits and defaults (directive.c). The environment fills in what a pod is told at its
 * start (env.c). Last, load.c checks the settings that depend on each other. To add a setting, add
 * a field here, a row in table.c and an entry in man/tightbeam.conf.5.
 *
 * A tb_conf_t contains no pointers, so the master passes it to the workers as plain bytes in shared
 * memory. A reload builds a whole new one, which is used only if all of it is valid. The models and
 * channels at its end are called the catalog (catalog.h). Credentials are not part of the
 * configuration; see secret_dir.h. */
#pragma once

#include "conf/client.h"
#include "conf/issuer.h"
#include "conf/jobs_key_pair.h"
#include "core/log.h"
#include "core/signing.h"

#define TB_CONF_DEFAULT "/etc/tightbeam/tightbeam.conf"
/* Stands for the path of the sidecar's built-in configuration. */
#define TB_CONF_BUILT_IN "(built in)"
#define TB_TOKEN_SIZE 4096
#define TB_RETENTION_DAYS_MAX 36500
#define TB_REPLICA_ID_SIZE 64

/* What a configuration file runs. */
typedef enum {
    TB_MODE_CONTROLLER, /* A server that agents reach over gRPC. */
    TB_MODE_SIDECAR,    /* A server that one agent reaches over `sidecar.socket`. */
    TB_MODE_JOB,        /* An LLM Job or a Channel Job: the file has a `job` block. */
} tb_mode_t;

typedef enum { TB_LISTEN_PLAINTEXT, TB_LISTEN_TLS } tb_listen_security_t;
/* Whether agents must show the token of `grpc.token_file`. */
typedef enum { TB_AUTH_NONE, TB_AUTH_TOKEN } tb_agent_auth_t;

/* Who starts the Jobs, and so what each Job is. */
typedef enum {
    TB_LAUNCHER_PROCESS,    /* The master does; a Job is its child. */
    TB_LAUNCHER_EXTERNAL,   /* The operator does, with an id from the configuration. */
    TB_LAUNCHER_KUBERNETES, /* The launcher worker does; a Job is a pod. */
} tb_launcher_kind_t;

#define TB_DEFAULT_GRACE_PERIOD 30 /* Kubernetes' own, in seconds. */
#define TB_DEFAULT_JOB_MEMORY_MIB 512

typedef struct {
    char namespace[64];
    char controller[TB_PATH_SIZE]; /* The controller's address, as Jobs reach it. */
    char llm_job_image[TB_IMAGE_NAME_SIZE];
    char channel_job_image[TB_IMAGE_NAME_SIZE];
    char ca_file[TB_PATH_SIZE];
    char ca_pem[16 * TB_KIB];
    char pod_ip[64];
    uint32_t jobs_port; /* 0 if Jobs have no port of their own. The next two are empty then. */
    char jobs_address[96];
    char jobs_ca_pem[TB_JOBS_PEM_SIZE];
    char job_pod_file[TB_PATH_SIZE];
    char job_pod[16 * TB_KIB]; /* That file's JSON object, or empty. */
    char https_proxy[TB_PATH_SIZE];
    char no_proxy[TB_PATH_SIZE];
    char account_dir[TB_PATH_SIZE];
    bool clients;              /* They are TightbeamClient resources. */
    bool status;               /* Each resource is given a Ready condition. */
    bool owner_references;     /* Each Job is owned by its model or channel. */
    uint32_t job_grace_period; /* Of an LLM Job's pod, in seconds. */
    uint32_t job_memory_mib;   /* The default limit of a Job's container. 0 means none. */
    uint32_t watch_timeout;    /* In seconds. */
} tb_kubernetes_conf_t;

typedef struct {
    tb_job_type_t type;
    char controller[TB_PATH_SIZE];
    char name[TB_NAME_SIZE];
    char secret_dir[TB_PATH_SIZE];
    char job_id_file[TB_PATH_SIZE];
    char ca_file[TB_PATH_SIZE];
    tb_ms_t idle_timeout; /* 0 means never. */
    tb_ms_t stall_timeout;
    tb_ms_t hang_timeout; /* 0 means never. */
    tb_ms_t tick;
    uint32_t capacity;
    uint32_t max_memory_mib; /* Never 0 once the configuration is loaded. */
    bool hides_provider;     /* In a sidecar: errors must not name the model or the provider. */
    char job_id[TB_JOB_ID_SIZE];
} tb_job_conf_t;

typedef struct {
    tb_mode_t mode;
    tb_launcher_kind_t launcher;
    char pid_file[TB_PATH_SIZE];
    tb_level_t log_level;
    tb_log_format_t log_format;
    tb_ms_t hang_timeout;
    char default_model[TB_NAME_SIZE];
    uint32_t max_memory_mib; /* Never 0 once the configuration is loaded. */
    uint32_t max_stored_mib; /* Of one request or answer (memory_default.h). 0 means no limit. */
    struct {
        char listen[TB_PATH_SIZE];
        char token_file[TB_PATH_SIZE];
        char tls_cert[TB_PATH_SIZE];
        char tls_key[TB_PATH_SIZE];
        char tls_client_ca[TB_PATH_SIZE];
        tb_ms_t drain_delay; /* Read it with tb_conf_drain_delay. */
        tb_ms_t drain_timeout;
        uint32_t max_connections;
        tb_listen_security_t security;
        tb_agent_auth_t auth;
        tb_hash_t token_hash; /* For TB_AUTH_TOKEN. */
    } grpc;
    struct {
        char listen[TB_PATH_SIZE]; /* Empty if the HTTP API is off. */
        char tls_cert[TB_PATH_SIZE];
        char tls_key[TB_PATH_SIZE];
        bool allow_anonymous;
        uint32_t max_connections;
        tb_ms_t client_timeout;  /* The longest wait for a client to send or to read. */
        tb_ms_t idle_timeout;    /* Of a connection between two requests. */
        tb_ms_t max_header_wait; /* How long a stream's headers wait for the provider's. */
        tb_ms_t ping_interval;   /* The silence after which a stream gets a keep-alive. */
        tb_listen_security_t security;
        bool is_loopback; /* `listen` is a port that only this machine can reach. */
    } http;
    struct {
        char dir[TB_PATH_SIZE];
        tb_ms_t idle_timeout;
        uint32_t max_mib, max_idle_mib, max_unanswered_mib; /* 0 means no limit. */
        uint32_t retention_days;                            /* 0 means that nothing is erased. */
        char signing_key_file[TB_PATH_SIZE];
        char public_key[TB_PUBLIC_KEY_PEM_SIZE]; /* No setting: the master derives it from that. */
        char postgres_file[TB_PATH_SIZE];        /* Empty if the history is in files. */
        tb_ms_t postgres_timeout;
        /* No setting: with a database, this instance's id, which lasts as long as its master. */
        char replica[TB_REPLICA_ID_SIZE];
    } history;
    struct {
        char listen[TB_PATH_SIZE]; /* Empty if the console is off. */
        char token_file[TB_PATH_SIZE];
        tb_hash_t token_hash;
    } console;
    struct {
        char otlp_url[TB_PATH_SIZE]; /* Empty if no spans are sent. */
        char headers_file[TB_PATH_SIZE];
        char ca_file[TB_PATH_SIZE];
    } tracing;
    struct {
        tb_ms_t start_timeout;
        tb_ms_t claim_timeout;
        tb_ms_t timeout;
        tb_ms_t skip_time;
        tb_ms_t tick;
        uint32_t max_queued;
        uint32_t max_open;
    } turns;
    struct {
        char listen[TB_PATH_SIZE]; /* Empty if there is no such listener. */
    } metrics;
    struct {
        tb_ms_t timeout;
    } inbox;
    struct {
        char socket[TB_PATH_SIZE];
        char mcp_dir[TB_PATH_SIZE];
        tb_ms_t mcp_timeout;
        uint32_t max_rounds;
        bool has_mcp; /* `mcp_dir` existed when the master started. */
    } sidecar;
    tb_kubernetes_conf_t kubernetes;
    tb_job_conf_t job;
    bool awaits_catalog; /* The catalog comes from Kubernetes, and has not arrived yet. */
    bool awaits_clients; /* The same for the clients. There are none until then. */
    tb_issuer_t issuer;  /* It arrives with them. */
    bool has_clients; /* `clients` is set, even if to an empty list. Every call then needs a token.
                       */
    size_t model_count, channel_count, client_count, token_count;
    /* The catalog: the models, then the channels. The clients follow. Each of the three is sorted
     * by name. Last comes an index of the clients' tokens. */
    tb_model_t models[];
} tb_conf_t;

/* Reads and checks the file, and the files that it names, except credential directories. A Job's
 * settings are overridden from the environment. `running` is the configuration in use if this is a
 * reload, else NULL. The caller frees the result. On failure returns NULL and fills `err`. */
tb_conf_t *tb_conf_load(const char *path, const tb_conf_t *running, tb_err_t *err);
/* For a process that will run this configuration: also sets the format of its process log, as soon
 * as that is known, so that it holds for warnings and errors about the other settings. */
tb_conf_t *tb_conf_load_to_run(const char *path, tb_err_t *err);
/* Reads only `pid_file`, so that commands can reach the master even if other settings are wrong. */
bool tb_conf_pid_file(const char *path, char pid_file[TB_PATH_SIZE], tb_err_t *err);
bool tb_conf_history_dir(const char *path, char dir[TB_PATH_SIZE], tb_err_t *err); /* Likewise. */
/* Likewise. The path is empty if the history is in files. */
bool tb_conf_postgres_file(const char *path, char postgres_file[TB_PATH_SIZE], tb_err_t *err);
static inline bool tb_conf_has_database(const tb_conf_t *conf) {
    return conf->history.postgres_file[0] != '\0';
}
static inline tb_ms_t tb_conf_drain_delay(const tb_conf_t *conf) {
    return tb_conf_has_database(conf) ? conf->grpc.drain_delay : 0;
}
size_t tb_conf_size(const tb_conf_t *conf);
const tb_model_t *tb_conf_model(const tb_conf_t *conf, tb_str_t name); /* NULL if there is none. */
/* To a client, a model that it may not use does not exist. `client` is as in tb_client_may_use. */
const tb_model_t *tb_conf_usable_model(const tb_conf_t *conf, const tb_client_conf_t *client,
                                       tb_str_t name);
/* `after` is NULL for the first. */
const tb_model_t *tb_conf_next_usable_model(const tb_conf_t *conf, const tb_client_conf_t *client,
                                            const tb_model_t *after);
#define TB_USABLE_MODELS_EACH(model, conf, client)                                                 \
    for (const tb_model_t *(model) = NULL;                                                         \
         ((model) = tb_conf_next_usable_model(conf, client, model));)
/* `default_model`, else the model named "default", else the first. NULL if there is none. */
const tb_model_t *tb_conf_default_model(const tb_conf_t *conf, const tb_client_conf_t *client);
const tb_channel_t *tb_conf_channels(const tb_conf_t *conf);
/* NULL if there is none. */
const tb_channel_t *tb_conf_channel(const tb_conf_t *conf, tb_str_t name);

bool tb_conf_needs_token(const tb_conf_t *conf); /* Whether agents must show one. */
const tb_client_conf_t *tb_conf_clients(const tb_conf_t *conf);
/* NULL if there is none. Without `clients`, there is only "default", which has no limits. */
const tb_client_conf_t *tb_conf_client(const tb_conf_t *conf, tb_str_t name);
/* NULL unless exactly one client has the token with that hash. */
const tb_client_conf_t *tb_conf_client_with_token(const tb_conf_t *conf, const tb_hash_t *hash);
/* Whether the console's token is also an agent's, which would let that agent read all others. */
bool tb_conf_agent_has_console_token(const tb_conf_t *conf);
/* Whether `client` is "default", and so has the token of `grpc.token_file`, if that is set. */
bool tb_conf_shares_token_with(const tb_conf_t *conf, const tb_client_conf_t *client);
/* Returns a copy of `conf` with these clients, in any order. The caller frees it. */
tb_conf_t *tb_conf_with_clients(const tb_conf_t *conf, const tb_client_conf_t *clients,
                                size_t count);

#define TB_CATALOG_MAX (TB_MODELS_MAX * sizeof(tb_model_t) + TB_CHANNELS_MAX * sizeof(tb_channel_t))

tb_str_t tb_conf_catalog(const tb_conf_t *conf);
/* Returns a copy of `conf` with another catalog, which has `model_count` models and then the
 * channels. The caller frees the copy. Returns NULL if the catalog's size does not fit that
 * count. */
tb_conf_t *tb_conf_with_catalog(const tb_conf_t *conf, tb_str_t catalog, size_t model_count);
