/* The catalog: the models and channels, from the configuration file or from Kubernetes. These
 * structs contain no pointers, start zeroed, and are always copied whole. So two of them can be
 * compared, or hashed, as bytes. */
#pragma once

#include "conf/extra.h"
#include "conf/globs.h"
#include "conf/prices.h"
#include "core/client_name.h"
#include "core/clock.h"

/* A Job's default credential directory is llm or channel under this path. */
#define TB_SECRETS_ROOT "/run/secrets"
#define TB_PATH_SIZE 1024
#define TB_NAME_SIZE 254 /* The longest name of a Kubernetes resource, and a NUL. */
#define TB_IMAGE_NAME_SIZE 512
#define TB_JOB_ID_SIZE 129
#define TB_REVISION_SIZE 17
#define TB_POD_SETTINGS_MAX 4096
#define TB_MODELS_MAX 1024
#define TB_FALLBACKS_MAX 8 /* Of one model. */
#define TB_CHANNELS_MAX 256
#define TB_ALLOW_FROM_MAX 256
#define TB_PERSON_ID_SIZE 65
#define TB_MAX_TOKENS_DEFAULT 8192
/* The default for a model that reasons, since reasoning counts. OpenAI advises 25,000 for it. */
#define TB_MAX_TOKENS_WITH_REASONING 32000
#define TB_MAX_TOKENS_MAX 100000000
#define TB_IDLE_SECONDS_MAX 31536000

typedef enum { TB_JOB_LLM, TB_JOB_CHANNEL } tb_job_type_t;
typedef enum { TB_DISCORD, TB_SLACK } tb_platform_t;

/* Each of these arrays ends with NULL. */
extern const char *const tb_job_type_names[];
/* What a Job of each type serves: "model" or "channel". */
extern const char *const tb_job_subjects[];
extern const char *const tb_job_resource_kinds[]; /* The same, as kinds of Kubernetes resource. */
extern const char *const tb_platform_names[];

/* What the controller has to know about a chat platform. */
typedef struct {
    /* The platform does not offer a missed message again, so a Job fetches what it missed. For
     * that, the controller remembers the newest message of each chat. */
    bool job_fetches_missed_messages;
} tb_platform_abilities_t;

extern const tb_platform_abilities_t tb_platform_abilities[];
/* For an error message: the keys that each platform needs in a credential directory. */
extern const char tb_platform_keys_hint[];

/* What a launcher needs to start a Job. */
typedef struct {
    char secret_dir[TB_PATH_SIZE];
    char job_id_file[TB_PATH_SIZE];
    char job_id[TB_JOB_ID_SIZE]; /* Set only for the external launcher. */

    /* The fields below come from a Kubernetes resource. */
    char uid[64];
    char secret_name[TB_NAME_SIZE];
    char image[TB_IMAGE_NAME_SIZE];
    char pod[TB_POD_SETTINGS_MAX + 64]; /* A JSON object: resources, nodeSelector, tolerations. */
    /* A hash of the settings. A Job that started with another revision is out of date. */
    char revision[TB_REVISION_SIZE];
    char error[512]; /* Why no Job can be started, or empty. */
} tb_launch_t;

typedef struct {
    char name[TB_NAME_SIZE];
    char provider[64];
    char model[256];
    char description[1024];
    char extra[TB_EXTRA_MAX + 1]; /* A JSON object, or empty. */
    uint32_t max_tokens;          /* 0 means that the credential directory decides. */
    uint32_t concurrency;
    uint64_t context_tokens; /* 0 if it is not set. */
    uint64_t daily_tokens;   /* 0 means no budget. */
    tb_ms_t idle_timeout;    /* 0 means never. */
    tb_ms_t stall_timeout;
    tb_globs_t fallbacks; /* Names of models, in order. */
    tb_prices_t prices;
    /* For the HTTP API. */
    tb_globs_t aliases;
    tb_globs_t provider_tools; /* The types of tool that the provider may run itself. */
    bool pass_model;           /* The provider is sent the name that the agent asked for. */
    tb_launch_t launch;
} tb_model_t;

/* Who may write to a channel. */
typedef struct {
    bool is_limited; /* If false, anyone may write. */
    uint32_t count;
    char ids[TB_ALLOW_FROM_MAX][TB_PERSON_ID_SIZE];
} tb_allow_list_t;

typedef struct {
    _Alignas(uint64_t) char name[TB_NAME_SIZE]; /* For the clients, which follow the channels. */
    tb_platform_t type;
    char target_model[TB_NAME_SIZE];
    char client[TB_CLIENT_NAME_SIZE]; /* Which gets its messages. Empty means "default". */
    tb_allow_list_t allow_from;
    tb_launch_t launch;
} tb_channel_t;

/* The environment variable that names a Job's model or channel. */
const char *tb_job_name_variable(tb_job_type_t type);
bool tb_is_name(const char *name); /* True if it is a valid name for a model or a channel. */
bool tb_launch_is_usable(const tb_launch_t *launch); /* If not, `error` says why. */
bool tb_model_eq(const tb_model_t *a, const tb_model_t *b);
bool tb_allow_list_add(tb_allow_list_t *people, tb_str_t id, tb_err_t *err);
/* For qsort and bsearch, of structs that start with their name, as models and channels do. */
int tb_compare_names(const void *a, const void *b);
