/* The messages between our own processes. Both ends are one binary, except on the control socket,
 * whose types therefore keep their numbers. */
#pragma once

#include "conf/conf.h"

#include <sys/types.h>

typedef enum {
    TB_WORKER_SERVER,
    TB_WORKER_LOG,
    TB_WORKER_LAUNCHER,
    TB_WORKER_WATCH,
    TB_WORKER_MCP,
    TB_WORKER_QUERY,
    TB_WORKER_TRACE,
    TB_WORKER_COUNT
} tb_worker_id_t;

extern const char *const tb_worker_names[TB_WORKER_COUNT];

typedef enum {
    /* Over the control socket. Each command gets one RESULT, whose id is the exit status and whose
     * body is the text to print. */
    TB_IPC_RESULT = 0,
    TB_IPC_RELOAD = 1,
    TB_IPC_QUIT = 2,
    TB_IPC_STOP = 3,
    /* The result has two lines of JSON: the master's state, and the server's if it answered. */
    TB_IPC_STATUS = 4,
    TB_IPC_RESET = 5,  /* The body is a conversation's id. */
    TB_IPC_CLIENT = 6, /* The body is a tb_client_command_t. */
    /* The body is a tb_exec_token_t. The descriptor is a pidfd of the process that it is for. */
    TB_IPC_EXEC_TOKEN = 7,
    /* The descriptor leads to a command. The master passes it on to the query worker. */
    TB_IPC_QUERY_SOCKET = 8,
    TB_IPC_LOG_COMMAND = 9, /* A tb_log_command_t, which the master passes on to the log worker. */
    TB_IPC_ERASE = 10,      /* The body is a conversation's id. */
    /* The descriptor leads to a command. The master passes it on to the log worker. */
    TB_IPC_IMPORT_SOCKET = 11,

    /* The master passes STATUS, RESET, ERASE and CLIENT on to the server with an id, which the next
     * three messages repeat. The log worker also answers with DONE and REFUSED. */
    TB_IPC_DONE,    /* The body is the answer. */
    TB_IPC_REFUSED, /* The body says why. */
    TB_IPC_CANCEL,  /* To the server: the command's client has gone. */
    /* From the query worker, and on to the server: STATUS with the open turns. This and CLIENT are
     * all that the console may ask of the master, which answers with DONE or REFUSED. */
    TB_IPC_CONSOLE_STATUS,

    /* Master to worker. */
    TB_IPC_CONF, /* The descriptor is a tb_conf_t in shared memory; the id is its number. */
    /* To the server, before a CONF: the descriptor is shared memory with the TLS key pair. */
    TB_IPC_TLS_KEY_PAIR,
    /* To the log worker, before a CONF: the descriptor is shared memory with the signing key. */
    TB_IPC_SIGNING_KEY,
    /* To the log worker, before its first CONF: the descriptor is the locked history directory. */
    TB_IPC_HISTORY_LOCK,
    TB_IPC_USE_DATABASE, /* In its place, and first of all, if the history is in PostgreSQL. */
    /* To the server, also before its first CONF: every tb_exec_token_t. It answers with DONE. */
    TB_IPC_EXEC_TOKENS,
    TB_IPC_LINK,       /* The descriptor leads to the worker that the id names. */
    TB_IPC_JOB_SOCKET, /* To the server: the descriptor leads to a child Job. */
    TB_IPC_JOBS,       /* To the launcher: a tb_job_state_t for each child Job. */
    /* To the server: a tb_worker_state_t for each tb_worker_id_t. The id is the number of child
     * Jobs that were killed for hanging. */
    TB_IPC_WORKERS,
    /* Worker to master. */
    TB_IPC_READY,     /* The configuration with this id is in use. */
    TB_IPC_JOB_START, /* From the launcher: a tb_job_ref_t. A repeat does nothing. */
    TB_IPC_JOB_STOP,  /* The same body. A repeat does nothing. */
    TB_IPC_CATALOG,   /* From the watch worker: as many models as the id says, then channels. */
    TB_IPC_CLIENTS,   /* From the watch worker: a tb_issuer_t, then the clients, sorted by name. */
    /* From the server, and on to the watch worker: a token has named an unknown key. */
    TB_IPC_FETCH_KEYS,
    /* Master to child Job: a tb_job_setup_t, and a descriptor that leads to the server. */
    TB_IPC_JOB_SETUP,

    /* Server and child Job: the steps of a call. See grpc/ipc_calls.h. */
    TB_IPC_CALL_OPEN,
    TB_IPC_CALL_CONFIRM,
    TB_IPC_CALL_MESSAGE,
    TB_IPC_CALL_PAUSE, /* The body is one byte: 1 to pause, and 0 to go on. */
    TB_IPC_CALL_HALF_CLOSE,
    TB_IPC_CALL_STATUS, /* The body is one byte for the status, and then its text. */

    /* Server to launcher: a tb_job_ref_t for each Job that should exist. */
    TB_IPC_WANTED,
    /* Launcher to server: the tb_job_state_t of a wanted Job that has ended. */
    TB_IPC_JOB_ENDED,
    /* Launcher to server, until the server has sent WANTED: a tb_job_state_t for each Job. */
    TB_IPC_FOUND,
    /* Log worker to server, and on to the launcher: the replicas' ids, with spaces between. */
    TB_IPC_LIVE_REPLICAS,
    /* Server to watch worker: a tb_health_report_t for each model and channel that has one. */
    TB_IPC_JOB_HEALTH,

    /* Server and log worker: see store/protocol.h. */
    TB_IPC_READ,
    TB_IPC_APPEND,
    TB_IPC_CLOSE,
    TB_IPC_SAVE_POINT,
    TB_IPC_LOG_REPLY,
    TB_IPC_GIVE_BACK,
    TB_IPC_HOLD_FREE,
    TB_IPC_SERVING,
    TB_IPC_SPENT,
    TB_IPC_INBOX_READ,
    TB_IPC_INBOX_WRITE,
    TB_IPC_INBOX_FETCH,
    TB_IPC_INBOX_VALUE,
    TB_IPC_INBOX_LOCK,
    TB_IPC_REPLICA_MESSAGE, /* This and the next two: see store/replica_message.h. */
    TB_IPC_REPLICA_ADDRESS,
    TB_IPC_REPLICA_ADDRESS_GONE,
    TB_IPC_ERASE_LOGS,
    TB_IPC_LOGS_ERASED,
    TB_IPC_IDLE_LOGS,
    TB_IPC_ERASURE_BEGUN,
    TB_IPC_ERASURE_READY,
    TB_IPC_ERASURE_ENDED,
    TB_IPC_PROBE,
    TB_IPC_PROBE_REPLY,
    TB_IPC_DATABASE_STATS,
    TB_IPC_LOOKUP,
    TB_IPC_LOOKUP_REPLY,
    TB_IPC_SPENDING_READ,
    TB_IPC_SPENDING_WRITE,
    TB_IPC_SPENDING_TOTAL,
    TB_IPC_SPENDING_DONE,
    TB_IPC_SPENDING_FAILED,
    TB_IPC_SPENDING_WRITER,
    TB_IPC_SPENDING_SHARED,
    TB_IPC_SPENDING_REFUSED,
    TB_IPC_PLACES_OPEN,
    TB_IPC_PLACE_TAKE,
    TB_IPC_PLACE_DECISION,
    TB_IPC_PLACE_RELEASE,
    TB_IPC_SHARED_PAUSES,
    TB_IPC_PAUSED_CLIENTS, /* First on a link, if any is: names of TB_CLIENT_NAME_SIZE. */
    TB_IPC_PAUSE_WRITE,    /* A tb_client_command_t. */
    TB_IPC_PAUSE_REPLY,    /* With the id of the write. The body is empty, or says why it failed. */

    /* The server, or a command, and the query worker: see query/query.h. */
    TB_IPC_QUERY,       /* A request's JSON. */
    TB_IPC_QUERY_REPLY, /* With its id: one byte for the tb_query_status_t, and then the text. */

    /* Query worker to log worker. Each gets DONE or REFUSED with its id. */
    TB_IPC_CHECKPOINT, /* Write the pending checkpoint now. */

    TB_IPC_IMPORT, /* From a command to the log worker: see store/import_link.h. */
    /* Log worker to server: what an import has added. */
    TB_IPC_SPENDING_IMPORTED, /* A tb_day_total_t. */
    TB_IPC_PAUSE_IMPORTED,    /* A client's name. */

    /* Server and mcp worker: see mcp/protocol.h. */
    TB_IPC_MCP_LIST,
    TB_IPC_MCP_TOOLS,
    TB_IPC_MCP_CALL,
    TB_IPC_MCP_RESULT,
    TB_IPC_MCP_CANCEL,
    TB_IPC_MCP_OUTDATED,
    TB_IPC_MCP_RETURNED,

    /* Server and trace worker: see trace/protocol.h. */
    TB_IPC_SPAN,
    TB_IPC_SPANS_DONE,
    TB_IPC_SPAN_RETURNED,
    TB_IPC_SPANS_END,

    /* `tightbeam exec` and the first process in its sandbox: see isolate/inside.h. */
    TB_IPC_SANDBOX_LISTENER, /* From inside: the descriptor listens in the sandbox's network. */
    TB_IPC_SANDBOX_STATUS,   /* From inside: the id is the command's status, as from waitpid. */
    TB_IPC_SANDBOX_SIGNAL,   /* From outside: the id is a signal for the command. */

    TB_IPC_COUNT
} tb_ipc_type_t;

/* The limit on each line of a status. TB_MODELS_MAX models stay well below it. */
#define TB_STATUS_LINE_MAX (16 * TB_MIB)
/* Room for any conversation's name, which the server checks. */
#define TB_RESET_NAME_MAX TB_KIB

#define TB_QUERY_REQUEST_MAX (64 * TB_KIB)
#define TB_QUERY_ANSWER_MAX (256 * TB_MIB)

typedef enum {
    TB_QUERY_OK,
    TB_QUERY_INVALID,     /* The request is wrong. */
    TB_QUERY_NOT_FOUND,   /* What it names does not exist. */
    TB_QUERY_UNAVAILABLE, /* It may succeed later. */
    TB_QUERY_FAILED,
} tb_query_status_t;

typedef enum {
    TB_LOG_COMMAND_CHECKPOINT, /* Write the pending checkpoint now. */
    TB_LOG_COMMAND_REPAIRED,   /* Record that the log of this name has been repaired. */
    /* If a log of the conversation with this id contradicts its checkpoint, record that it is being
     * reset. The answer is empty if none does. */
    TB_LOG_COMMAND_ACCEPT_LOSS,
} tb_log_action_t;

typedef struct {
    uint8_t action; /* A tb_log_action_t. */
    char name[255];
} tb_log_command_t;

#define TB_LOG_COMMAND_LIMIT (600 * TB_SECOND) /* A first checkpoint takes a read of all logs. */

typedef enum { TB_CLIENT_PAUSE, TB_CLIENT_RESUME } tb_client_action_t;

/* What the operator wants done for one client. The answer is a text for the command to print. */
typedef struct {
    uint8_t action; /* A tb_client_action_t. */
    char client[TB_CLIENT_NAME_SIZE];
} tb_client_command_t;

tb_str_t tb_client_command_name(const tb_client_command_t *command);

#define TB_CLIENT_COMMAND_LIMIT (30 * TB_SECOND) /* The master's wait for the server's answer. */

typedef struct {
    uint64_t starts; /* 0 if the configuration does not need it. */
    uint64_t hangs;  /* How often it was killed for hanging. */
    pid_t pid;       /* 0 while it is down. */
    bool ready;
    bool stalled; /* It seems to hang; or it has hung, and its replacement is not ready yet. */
    bool lost;    /* For longer than hang_timeout, the master has been unable to replace it. */
} tb_worker_state_t;

#define TB_LIVE_REPLICAS_MAX TB_MIB /* Room for more replicas than a database has connections. */

/* Each model may have a Job at work and others that are finishing. */
#define TB_JOBS_MAX ((size_t)8 * TB_MODELS_MAX)
/* The limit on the Jobs of one model or channel. */
#define TB_JOBS_EACH_MAX 64

/* How long a channel's new Job waits for the old one to exit. A live pod has 30 s to exit, but the
 * exit of a pod whose node has died is never reported. */
#define TB_PREDECESSOR_LIMIT (60 * TB_SECOND)

/* Identifies a Job. This struct and tb_job_state_t have only byte-sized members, so they can be
 * read straight from a message, which is not aligned. */
typedef struct {
    uint8_t type;            /* A tb_job_type_t. */
    char name[TB_NAME_SIZE]; /* Of the Job's model or channel. */
    char revision[TB_REVISION_SIZE];
    char id[TB_JOB_ID_SIZE];
} tb_job_ref_t;

tb_job_ref_t tb_job_ref(tb_job_type_t type, const char *name, const char *revision, const char *id);
/* Checks a reference from another process: the type must be known, and each string must end in a
 * NUL and have only the characters of a name. */
bool tb_job_ref_valid(const tb_job_ref_t *ref);
bool tb_job_ref_same_subject(const tb_job_ref_t *a, const tb_job_ref_t *b);
/* The launch settings of the Job's model or channel; NULL if the catalog has no such name. */
const tb_launch_t *tb_job_ref_launch(const tb_job_ref_t *ref, const tb_conf_t *conf);

typedef struct {
    tb_job_ref_t ref;
    bool ended;
    bool failed;
    bool lingers;      /* The Job was told to exit, and may still finish its turns. */
    char cause[720];   /* Completes the sentence "the Job ...": how it ended, and what to check. */
    bool was_refused;  /* It could not be created. */
    bool was_outdated; /* It has made way for a new Job: see confinement.h. */
} tb_job_state_t;

/* The latest news of how the Jobs of a model or channel fare. */
typedef enum {
    TB_HEALTH_UNKNOWN,
    TB_HEALTH_JOB_REFUSED,
    TB_HEALTH_JOB_NOT_STARTED,
    TB_HEALTH_JOB_FAILED,
    TB_HEALTH_BAD_CREDENTIAL, /* The Job cannot use its credential directory. */
    /* Only of a model. */
    TB_HEALTH_ANSWERED,
    TB_HEALTH_KEY_REFUSED,
    TB_HEALTH_PROVIDER_REFUSED, /* Because of some other setting, or the account. */
    TB_HEALTH_PROVIDER_DOWN,
    /* Only of a channel. */
    TB_HEALTH_CONNECTING,
    TB_HEALTH_ONLINE,
    TB_HEALTH_PLATFORM_REFUSED,
    TB_HEALTH_COUNT
} tb_job_health_t;

typedef struct {
    uint8_t type;   /* A tb_job_type_t. */
    uint8_t health; /* A tb_job_health_t. */
    /* With a database, a uint32_t that grows with each report, even if the health is the same. */
    uint8_t report_number[sizeof(uint32_t)];
    char name[TB_NAME_SIZE];
    char revision[TB_REVISION_SIZE];
} tb_health_report_t;

typedef struct {
    tb_job_conf_t conf;
    tb_level_t log_level;
} tb_job_setup_t;
