#include "conf/launcher_traits.h"

#define FILE_WORDING                                                                               \
    .model_noun = "model", .allow_from_name = "allow_from",                                        \
    .add_model_remedy = "add one to the controller's models",                                      \
    .silent_channel_hint = "see the process log"

static const tb_launcher_traits_t traits[] = {
    [TB_LAUNCHER_PROCESS] = {.jobs_share_memory = true, FILE_WORDING},
    [TB_LAUNCHER_EXTERNAL] = {.jobs_are_external = true, FILE_WORDING},
    [TB_LAUNCHER_KUBERNETES] =
        {
            .jobs_outlive_server = true,
            .starts_are_costly = true,
            .waits_for_predecessor = true,
            .credentials_update_slowly = true,
            .model_noun = "TightbeamModel",
            .allow_from_name = "allowFrom",
            .add_model_remedy = "apply a TightbeamModel in the controller's namespace",
            .silent_channel_hint = "see \"kubectl get events\"",
        },
};

const tb_launcher_traits_t *tb_launcher_traits(const tb_conf_t *conf) {
    return &traits[conf->launcher];
}

tb_err_t tb_launcher_silent_model_remedy(const tb_conf_t *conf, const tb_model_t *model) {
    const tb_kubernetes_conf_t *kubernetes = &conf->kubernetes;
    tb_err_t remedy = {"see the controller's process log"};
    if (conf->launcher == TB_LAUNCHER_EXTERNAL)
        tb_err_set(&remedy, "start one, with the id in the model's job_id_file");
    else if (conf->launcher == TB_LAUNCHER_KUBERNETES)
        tb_err_set(&remedy,
                   "check that its pod (image %s, Secret \"%s\") can start and reach %s: see "
                   "\"kubectl -n %s get events\", \"kubectl -n %s describe pod -l "
                   "tightbeam.dev/type=llm\" during a turn, and the controller's log",
                   model->launch.image, model->launch.secret_name, kubernetes->controller,
                   kubernetes->namespace, kubernetes->namespace);
    return remedy;
}

tb_err_t tb_launcher_credential_hint(const tb_conf_t *conf, const tb_model_t *model) {
    tb_err_t hint;
    tb_err_set(&hint, "model \"%s\" uses Secret \"%s\", which must exist in namespace %s",
               model->name, model->launch.secret_name, conf->kubernetes.namespace);
    return hint;
}
