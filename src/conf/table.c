#include "conf/table.h"

#include "conf/conf.h"

#define FIELD(type, member)                                                                        \
    .name = #member, .offset = offsetof(type, member), .size = sizeof(((type *)NULL)->member)
#define MAIN(member) FIELD(tb_conf_t, member)
#define MODEL(member) FIELD(tb_model_t, member)
#define CHANNEL(member) FIELD(tb_channel_t, member)
#define CLIENT(member) FIELD(tb_client_conf_t, member)
#define LAUNCH(type, member)                                                                       \
    .name = #member, .offset = offsetof(type, launch.member),                                      \
    .size = sizeof(((type *)NULL)->launch.member)
#define POD(member) .name = #member, .parse = tb_directive_pod

#define TEXT(value_kind) .parse = tb_directive_text, .kind = (value_kind)
#define PATH .parse = tb_directive_path
#define FLAG .parse = tb_directive_flag
#define GLOBS .parse = tb_directive_globs
#define ADDRESS .parse = tb_directive_address
#define SECONDS(least, most) .parse = tb_directive_seconds, .min = (least), .max = (most)
#define COUNT(least, most) .parse = tb_directive_count, .min = (least), .max = (most)
#define LIMIT(most) .parse = tb_directive_limit, .max = (most)
#define DOLLARS .parse = tb_directive_money_limit, .max = TB_DOLLARS_MAX
#define CHOICE(names) .parse = tb_directive_choice, .choices = (names)
#define DEFAULT(value) .initial = #value

static const char *const launchers[] = {[TB_LAUNCHER_PROCESS] = "process",
                                        [TB_LAUNCHER_EXTERNAL] = "external",
                                        [TB_LAUNCHER_KUBERNETES] = "kubernetes",
                                        NULL};

/* The pid file is in the history directory, because the agent can reach the socket's directory. */
const char tb_built_in_conf[] =
    "pid_file = \"var/log/tightbeam/.pid\";\n"
    "history = { dir = \"var/log/tightbeam\"; };\n"
    "sidecar = { socket = \"run/tightbeam/tightbeam.sock\"; mcp_dir = \"run/secrets/mcp\"; };\n"
    "models = ( { name = \"default\"; secret_dir = \"run/secrets/llm\"; } );\n";

const tb_directive_t tb_main_directives[] = {
    {MAIN(launcher), CHOICE(launchers), DEFAULT("process"), .needs_restart = true},
    {MAIN(pid_file), PATH, DEFAULT("run/tightbeam.pid"), .needs_restart = true},
    {MAIN(log_level), CHOICE(tb_level_names), DEFAULT("info")},
    {MAIN(log_format), CHOICE(tb_log_format_names), DEFAULT("text")},
    {MAIN(hang_timeout), SECONDS(0.1, TB_DAY_SECONDS), DEFAULT(30)},
    {MAIN(default_model), TEXT(TB_VALUE_PLAIN)},
    {MAIN(max_memory_mib), COUNT(0, 1000000000)},

    {MAIN(grpc.listen), ADDRESS, DEFAULT("127.0.0.1:9090"), .needs_restart = true},
    {MAIN(grpc.token_file), PATH},
    {MAIN(grpc.tls_cert), PATH},
    {MAIN(grpc.tls_key), PATH},
    {MAIN(grpc.tls_client_ca), PATH},
    {MAIN(grpc.drain_delay), SECONDS(0, TB_DAY_SECONDS), DEFAULT(10)},
    {MAIN(grpc.drain_timeout), SECONDS(0, TB_DAY_SECONDS), DEFAULT(120)},
    {MAIN(grpc.max_connections), COUNT(1, 1000000), DEFAULT(8192)},

    {MAIN(http.listen), ADDRESS, .needs_restart = true},
    {MAIN(http.tls_cert), PATH},
    {MAIN(http.tls_key), PATH},
    {MAIN(http.allow_anonymous), FLAG},
    {MAIN(http.max_connections), COUNT(1, 1000000), DEFAULT(4096)},
    {MAIN(http.client_timeout), SECONDS(0.001, TB_DAY_SECONDS), DEFAULT(60)},
    {MAIN(http.idle_timeout), SECONDS(0.001, TB_DAY_SECONDS), DEFAULT(120)},
    {MAIN(http.max_header_wait), SECONDS(0.001, TB_DAY_SECONDS), DEFAULT(45)},
    {MAIN(http.ping_interval), SECONDS(0.001, TB_DAY_SECONDS), DEFAULT(15)},

    {MAIN(history.dir), PATH, DEFAULT("log"), .needs_restart = true},
    {MAIN(history.idle_timeout), SECONDS(0.001, TB_DAY_SECONDS), DEFAULT(300)},
    {MAIN(history.max_mib), COUNT(0, 1000000000), DEFAULT(102400)},
    {MAIN(history.max_idle_mib), COUNT(0, 1000000000), DEFAULT(512)},
    {MAIN(history.max_unanswered_mib), COUNT(0, 1000000000), DEFAULT(256)},
    {MAIN(history.retention_days), COUNT(0, TB_RETENTION_DAYS_MAX)},
    {MAIN(history.signing_key_file), PATH},
    {MAIN(history.postgres_file), .parse = tb_directive_postgres_file, .needs_restart = true},
    {MAIN(history.postgres_timeout), SECONDS(0.5, 3600), DEFAULT(10), .needs_restart = true},

    {MAIN(console.listen), ADDRESS, .needs_restart = true},
    {MAIN(console.token_file), PATH},

    {MAIN(tracing.otlp_url), TEXT(TB_VALUE_URL), .needs_restart = true},
    {MAIN(tracing.headers_file), PATH},
    {MAIN(tracing.ca_file), PATH},

    {MAIN(turns.start_timeout), SECONDS(0.001, TB_DAY_SECONDS), DEFAULT(30)},
    {MAIN(turns.claim_timeout), SECONDS(0.001, TB_DAY_SECONDS), DEFAULT(5)},
    {MAIN(turns.timeout), SECONDS(0.001, TB_DAY_SECONDS), DEFAULT(3600)},
    {MAIN(turns.skip_time), SECONDS(0, TB_DAY_SECONDS), DEFAULT(30)},
    {MAIN(turns.tick), SECONDS(0, 0.005), DEFAULT(0.001)},
    {MAIN(turns.max_queued), COUNT(0, 65536), DEFAULT(64)},
    {MAIN(turns.max_open), COUNT(1, 65536), DEFAULT(4096)},

    {MAIN(metrics.listen), ADDRESS, .needs_restart = true},

    {MAIN(inbox.timeout), SECONDS(0.001, TB_DAY_SECONDS), DEFAULT(3600)},

    {MAIN(sidecar.socket), PATH, .needs_restart = true},
    {MAIN(sidecar.mcp_dir), PATH, .needs_restart = true},
    {MAIN(sidecar.mcp_timeout), SECONDS(0.001, TB_DAY_SECONDS), DEFAULT(300)},
    {MAIN(sidecar.max_rounds), COUNT(1, 65536), DEFAULT(100)},

    {MAIN(kubernetes.namespace), TEXT(TB_VALUE_PLAIN), .needs_restart = true},
    {MAIN(kubernetes.controller), ADDRESS, .needs_restart = true},
    {MAIN(kubernetes.pod_ip), TEXT(TB_VALUE_PLAIN), .needs_restart = true},
    {MAIN(kubernetes.jobs_port), COUNT(0, 65535), .needs_restart = true},
    {MAIN(kubernetes.job_pod_file), PATH},
    {MAIN(kubernetes.llm_job_image), TEXT(TB_VALUE_PLAIN), .needs_restart = true},
    {MAIN(kubernetes.channel_job_image), TEXT(TB_VALUE_PLAIN), .needs_restart = true},
    {MAIN(kubernetes.ca_file), PATH, .needs_restart = true},
    {MAIN(kubernetes.https_proxy), TEXT(TB_VALUE_PLAIN), .needs_restart = true},
    {MAIN(kubernetes.no_proxy), TEXT(TB_VALUE_PLAIN), .needs_restart = true},
    {MAIN(kubernetes.account_dir), PATH, DEFAULT("/var/run/secrets/kubernetes.io/serviceaccount"),
     .needs_restart = true},
    {MAIN(kubernetes.clients), FLAG, .needs_restart = true},
    {MAIN(kubernetes.status), FLAG, .needs_restart = true},
    {MAIN(kubernetes.owner_references), FLAG, .needs_restart = true},
    {MAIN(kubernetes.job_grace_period), COUNT(1, TB_DAY_SECONDS),
     .initial = TB_TEXT_OF(TB_DEFAULT_GRACE_PERIOD), .needs_restart = true},
    {MAIN(kubernetes.job_memory_mib), COUNT(0, 1000000000),
     .initial = TB_TEXT_OF(TB_DEFAULT_JOB_MEMORY_MIB), .needs_restart = true},
    {MAIN(kubernetes.watch_timeout), COUNT(1, 3600), DEFAULT(30), .needs_restart = true},

    {.name = "models"},
    {.name = "channels"},
    {.name = "clients"},

    {MAIN(job.type), CHOICE(tb_job_type_names), DEFAULT("llm")},
    {MAIN(job.controller), ADDRESS, DEFAULT("127.0.0.1:9090")},
    {MAIN(job.name), TEXT(TB_VALUE_PLAIN)},
    {MAIN(job.secret_dir), PATH},
    {MAIN(job.job_id_file), PATH},
    {MAIN(job.ca_file), PATH},
    {MAIN(job.idle_timeout), SECONDS(0, TB_IDLE_SECONDS_MAX), DEFAULT(300)},
    {MAIN(job.stall_timeout), SECONDS(0.001, TB_DAY_SECONDS), DEFAULT(300)},
    {MAIN(job.hang_timeout), SECONDS(0, TB_DAY_SECONDS)},
    {MAIN(job.tick), SECONDS(0, 0.005), DEFAULT(0.001)},
    {MAIN(job.capacity), COUNT(1, 65536), DEFAULT(256)},
    {0},
};

const tb_directive_t tb_model_directives[] = {
    {MODEL(name), TEXT(TB_VALUE_PLAIN)},
    {MODEL(provider), TEXT(TB_VALUE_PLAIN)},
    {MODEL(model), TEXT(TB_VALUE_MODEL)},
    {MODEL(description), TEXT(TB_VALUE_PROSE)},
    {MODEL(max_tokens), COUNT(1, TB_MAX_TOKENS_MAX)},
    {MODEL(context_tokens), COUNT(0, 1000000000)},
    {MODEL(daily_tokens), COUNT(0, 1e15)},
    {MODEL(extra), .parse = tb_directive_extra},
    {MODEL(prices), .parse = tb_directive_prices},
    {MODEL(concurrency), COUNT(1, 65536), DEFAULT(256)},
    {MODEL(idle_timeout), SECONDS(0, TB_IDLE_SECONDS_MAX), DEFAULT(300)},
    {MODEL(stall_timeout), SECONDS(0.001, TB_DAY_SECONDS), DEFAULT(300)},
    {MODEL(fallbacks), GLOBS},
    {MODEL(aliases), GLOBS},
    {MODEL(pass_model), FLAG},
    {MODEL(provider_tools), GLOBS},
    {LAUNCH(tb_model_t, secret_dir), PATH},
    {LAUNCH(tb_model_t, job_id_file), PATH},
    {POD(secret_name)},
    {POD(image)},
    {POD(resources)},
    {POD(node_selector)},
    {POD(tolerations)},
    {0},
};

const tb_directive_t tb_channel_directives[] = {
    {CHANNEL(name), TEXT(TB_VALUE_PLAIN)},
    {CHANNEL(type), CHOICE(tb_platform_names)},
    {CHANNEL(target_model), TEXT(TB_VALUE_PLAIN)},
    {CHANNEL(client), TEXT(TB_VALUE_PLAIN)},
    {CHANNEL(allow_from), .parse = tb_directive_allow_list},
    {LAUNCH(tb_channel_t, secret_dir), PATH},
    {LAUNCH(tb_channel_t, job_id_file), PATH},
    {POD(secret_name)},
    {POD(image)},
    {POD(resources)},
    {POD(node_selector)},
    {POD(tolerations)},
    {0},
};

const tb_directive_t tb_client_directives[] = {
    {CLIENT(name), TEXT(TB_VALUE_PLAIN)},
    {CLIENT(token_file), PATH},
    {CLIENT(token_sha256), .parse = tb_directive_token_hashes},
    {CLIENT(models), .parse = tb_directive_glob_limit},
    {CLIENT(provider_tools), .parse = tb_directive_glob_limit},
    {CLIENT(daily_usd), DOLLARS},
    {CLIENT(monthly_usd), DOLLARS},
    {CLIENT(daily_tokens), LIMIT(1e15)},
    {CLIENT(requests_per_minute), LIMIT(1000000000)},
    {CLIENT(concurrency), LIMIT(65536)},
    {CLIENT(paused), FLAG},
    {0},
};
