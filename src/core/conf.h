/* The configuration. It holds no pointers, so the master shares it with its workers as it is. */
#pragma once

#include "core/clock.h"
#include "core/conf_extra.h"
#include "core/crypto.h"
#include "core/err.h"
#include "core/log.h"

#define TB_CONF_DEFAULT "/etc/tightbeam/tightbeam.conf"
#define TB_PATH_SIZE 1024
#define TB_NAME_SIZE 254 /* The longest name of a Kubernetes resource, and a NUL. */
#define TB_JOB_ID_SIZE 129
#define TB_TOKEN_SIZE 4096
#define TB_PEM_MAX TB_MIB
#define TB_MODELS_MAX 1024
#define TB_MAX_TOKENS_DEFAULT 8192
#define TB_MAX_TOKENS_MAX 100000000
#define TB_IDLE_SECONDS_MAX 31536000

typedef enum { TB_LAUNCHER_PROCESS, TB_LAUNCHER_EXTERNAL } tb_launcher_kind_t;
typedef enum { TB_JOB_LLM } tb_job_type_t;

typedef struct {
    char name[TB_NAME_SIZE];
    char provider[64];
    char model[256];
    char description[1024];
    char extra[TB_EXTRA_MAX + 1]; /* A JSON object, or empty. */
    uint32_t max_tokens;          /* 0 leaves it to the credential directory. */
    uint32_t concurrency;
    uint64_t context_tokens; /* 0 if it is not stated. */
    uint64_t daily_tokens;   /* Likewise. */
    tb_ms_t idle_timeout;    /* 0 means never. */
    tb_ms_t stall_timeout;
    char secret_dir[TB_PATH_SIZE];
    char job_id_file[TB_PATH_SIZE];
    char job_id[TB_JOB_ID_SIZE]; /* Set only where the operator starts the Job. */
} tb_model_t;

typedef struct {
    tb_job_type_t type;
    char controller[TB_PATH_SIZE];
    char name[TB_NAME_SIZE];
    char secret_dir[TB_PATH_SIZE];
    char job_id_file[TB_PATH_SIZE];
    char ca_file[TB_PATH_SIZE];
    tb_ms_t idle_timeout; /* 0 means never. */
    tb_ms_t stall_timeout;
    uint32_t capacity;
    char job_id[TB_JOB_ID_SIZE];
} tb_job_conf_t;

typedef struct {
    tb_launcher_kind_t launcher;
    char pid_file[TB_PATH_SIZE];
    tb_level_t log_level;
    char default_model[TB_NAME_SIZE];
    struct {
        char listen[TB_PATH_SIZE];
        char token_file[TB_PATH_SIZE];
        char tls_cert[TB_PATH_SIZE];
        char tls_key[TB_PATH_SIZE];
        tb_ms_t drain_timeout;
        tb_hash_t token_hash; /* Empty if agents need no token. */
    } grpc;
    struct {
        char dir[TB_PATH_SIZE];
        tb_ms_t idle_timeout;
    } history;
    struct {
        tb_ms_t start_timeout;
        tb_ms_t claim_timeout;
        tb_ms_t timeout;
        uint32_t max_queued;
        uint32_t max_open;
    } turns;
    struct {
        char listen[TB_PATH_SIZE]; /* Empty if there is no such listener. */
    } metrics;
    bool is_job; /* The file has a `job` block. */
    tb_job_conf_t job;
    size_t model_count;
    tb_model_t models[]; /* The catalog, sorted by name. */
} tb_conf_t;

/* Reads and checks the file, and the files that it names, except credential directories. A Job's
 * settings are overridden from the environment. `running` is the configuration in use if this is a
 * reload, else NULL. The caller frees the result. On failure returns NULL and fills `err`. */
tb_conf_t *tb_conf_load(const char *path, const tb_conf_t *running, tb_err_t *err);
/* Reads only `pid_file`, so that a master can be reached while the rest of its file is wrong. */
bool tb_conf_pid_file(const char *path, char pid_file[TB_PATH_SIZE], tb_err_t *err);
size_t tb_conf_size(const tb_conf_t *conf);
const tb_model_t *tb_conf_model(const tb_conf_t *conf, tb_str_t name); /* NULL if there is none. */
bool tb_model_eq(const tb_model_t *a, const tb_model_t *b);
