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
    TB_WORKER_COUNT
} tb_worker_id_t;

extern const char *const tb_worker_names[TB_WORKER_COUNT];

typedef enum {
    /* The control socket. Each command gets one RESULT: its id is the exit status, its body text.
     */
    TB_IPC_RESULT = 0,
    TB_IPC_RELOAD = 1,
    TB_IPC_QUIT = 2,
    TB_IPC_STOP = 3,
    /* Its result is two lines of JSON: the master's, and the server's if that answered. */
    TB_IPC_STATUS = 4,
    TB_IPC_RESET = 5, /* The body is a conversation's name. */

    /* The master passes those two on to the server, with an id that these three repeat. The log
     * worker answers with the first two as well. */
    TB_IPC_DONE,    /* The body is the answer. */
    TB_IPC_REFUSED, /* The body says why. */
    TB_IPC_CANCEL,  /* To the server: nobody waits for it any more. */

    /* Master to worker. */
    TB_IPC_CONF,         /* The descriptor is a tb_conf_t in shared memory; the id counts them. */
    TB_IPC_TLS_KEY_PAIR, /* To the server, before a CONF: the descriptor is of conf/tls_key_pair.h.
                          */
    TB_IPC_LINK,         /* The descriptor leads to the worker that the id names. */
    TB_IPC_JOB_SOCKET,   /* To the server: the descriptor leads to a child Job. */
    TB_IPC_JOBS,         /* To the launcher: a tb_job_state_t for each child Job. */
    TB_IPC_WORKERS,      /* To the server: a tb_worker_state_t for each tb_worker_id_t. */
    /* Worker to master. */
    TB_IPC_READY,     /* The configuration with this id is in use. */
    TB_IPC_JOB_START, /* From the launcher: a tb_job_ref_t. A repeat does nothing. */
    TB_IPC_JOB_STOP,  /* Likewise. */
    TB_IPC_CATALOG,   /* From the watch worker: as many models as the id says, then channels. */
    /* Master to child Job: a tb_job_setup_t, and a descriptor that leads to the server. */
    TB_IPC_JOB_SETUP,

    /* Server and child Job: the steps of a call. See grpc/ipc_calls.h. */
    TB_IPC_CALL_OPEN,
    TB_IPC_CALL_CONFIRM,
    TB_IPC_CALL_MESSAGE,
    TB_IPC_CALL_HALF_CLOSE,
    TB_IPC_CALL_STATUS, /* The body is one byte for the status, and then its text. */

    /* Server to launcher: a tb_job_ref_t for each Job that should exist. */
    TB_IPC_WANTED,
    /* Launcher to server: the tb_job_state_t of a wanted Job that has ended. */
    TB_IPC_JOB_ENDED,
    /* Launcher to server, until that says what it wants: a tb_job_state_t for each Job. */
    TB_IPC_FOUND,

    /* Server and log worker: see store/protocol.h. */
    TB_IPC_READ,
    TB_IPC_APPEND,
    TB_IPC_CLOSE,
    TB_IPC_LOG_REPLY,
    TB_IPC_SPENT,
    TB_IPC_INBOX_READ,
    TB_IPC_INBOX_WRITE,

    /* Server and mcp worker: see mcp/protocol.h. */
    TB_IPC_MCP_LIST,
    TB_IPC_MCP_TOOLS,
    TB_IPC_MCP_CALL,
    TB_IPC_MCP_RESULT,

    TB_IPC_COUNT
} tb_ipc_type_t;

/* More than TB_MODELS_MAX models can make of either line of a status. */
#define TB_STATUS_LINE_MAX (16 * TB_MIB)
/* Room for any conversation's name, which the server checks. */
#define TB_RESET_NAME_MAX TB_KIB

typedef struct {
    uint64_t starts; /* 0 if the configuration does not need it. */
    pid_t pid;       /* 0 while it is down. */
    bool ready;
} tb_worker_state_t;

/* Each model may have a Job at work and others that are finishing. */
#define TB_JOBS_MAX ((size_t)8 * TB_MODELS_MAX)
/* Of one model or channel. */
#define TB_JOBS_EACH_MAX 64

/* How long a channel's new Job may wait for the old one to go. A pod on a node that has died is
 * never seen to; one that is alive has 30 s to exit. */
#define TB_PREDECESSOR_LIMIT (60 * TB_SECOND)

/* These two hold only bytes, so they can be read in place from a message. */
typedef struct {
    uint8_t type;            /* A tb_job_type_t. */
    char name[TB_NAME_SIZE]; /* Of its model or channel. */
    char revision[TB_REVISION_SIZE];
    char id[TB_JOB_ID_SIZE];
} tb_job_ref_t;

tb_job_ref_t tb_job_ref(tb_job_type_t type, const char *name, const char *revision, const char *id);
/* For one that another process has sent: its type is known, and its texts are ended words. */
bool tb_job_ref_valid(const tb_job_ref_t *ref);
bool tb_job_ref_same_subject(const tb_job_ref_t *a, const tb_job_ref_t *b);
/* Of its model or channel; NULL if the catalog has none of that name. */
const tb_launch_t *tb_job_ref_launch(const tb_job_ref_t *ref, const tb_conf_t *conf);

typedef struct {
    tb_job_ref_t ref;
    bool ended;
    bool failed;
    bool lingers;    /* It was told to exit, and may still finish its turns. */
    char cause[720]; /* How it ended and what to look at, to follow "the Job". */
} tb_job_state_t;

typedef struct {
    tb_job_conf_t conf;
    tb_level_t log_level;
} tb_job_setup_t;
