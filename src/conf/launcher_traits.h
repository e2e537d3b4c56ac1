/* What differs between the launchers, as far as the engine has to know: how their Jobs behave, and
 * what to tell the operator when a Job does not work. The engine itself names no launcher. */
#pragma once

#include "conf/conf.h"

#define TB_STARTING_TEXT                                                                           \
    "the controller is still reading its models and Jobs from Kubernetes; try again, and see its " \
    "log if this lasts"

typedef struct {
    /* The operator starts each Job, with the id in `launch.job_id`. Nothing reports its exit. */
    bool jobs_are_external;
    /* A server that starts may find Jobs of its predecessor, and waits for the list of them. */
    bool jobs_outlive_server;
    bool jobs_share_memory; /* They run in the server's cgroup. */
    /* Starting a Job takes time and shared resources, so failed LLM Jobs are backed off too. */
    bool starts_are_costly;
    /* A channel's new Job is started only once the old one has gone. */
    bool waits_for_predecessor;
    /* A running Job sees a corrected credential only after minutes, but a new Job sees it at once.
     */
    bool credentials_update_slowly;

    /* Parts of messages. */
    const char *model_noun;          /* What a model's definition is called. */
    const char *allow_from_name;     /* How that setting is spelled. */
    const char *add_model_remedy;    /* For when there is no model. */
    const char *silent_channel_hint; /* Where to look when a Channel Job does not call. */
} tb_launcher_traits_t;

const tb_launcher_traits_t *tb_launcher_traits(const tb_conf_t *conf);

/* What to do when no Job of `model` asks for work. */
tb_err_t tb_launcher_silent_model_remedy(const tb_conf_t *conf, const tb_model_t *model);
/* Where the credential of `model` comes from. Only for `credentials_update_slowly`. */
tb_err_t tb_launcher_credential_hint(const tb_conf_t *conf, const tb_model_t *model);
