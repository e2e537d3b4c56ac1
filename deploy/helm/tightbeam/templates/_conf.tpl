{{- /* The schema admits no string that Go and libconfig would quote differently. */ -}}
{{- define "tightbeam.conf" -}}
# See tightbeam.conf(5).
launcher = "kubernetes";
pid_file = "/run/tightbeam/tightbeam.pid";
log_level = {{ quote .Values.logLevel }};
{{- if eq (.Values.logFormat | default "text") "json" }}
log_format = "json";
{{- end }}
{{- with .Values.hangTimeout }}
hang_timeout = {{ . }};
{{- end }}
{{- with .Values.defaultModel }}
default_model = {{ quote . }};
{{- end }}
{{- with .Values.maxMemoryMib }}
max_memory_mib = {{ int64 . }};
{{- end }}
grpc = {
    listen = "0.0.0.0:9090";
    {{- if include "tightbeam.databaseSecret" . }}
    drain_delay = {{ include "tightbeam.drainDelay" . }};
    {{- end }}
    drain_timeout = {{ include "tightbeam.drainTimeout" . }};
    max_connections = {{ int64 .Values.maxConnections }};
    {{- if .Values.token.secretName }}
    token_file = "/run/secrets/token/token";
    {{- end }}
    {{- if .Values.tls.secretName }}
    tls_cert = "/run/secrets/tls/tls.crt";
    tls_key = "/run/secrets/tls/tls.key";
    {{- if .Values.tls.clientCaKey }}
    tls_client_ca = "/run/secrets/tls/client-ca.crt";
    {{- end }}
    {{- else if .Values.tls.clientCaKey }}
    {{- fail "tls.clientCaKey needs TLS; set tls.secretName too" }}
    {{- end }}
};
{{- if (.Values.http).enabled }}
{{- include "tightbeam.httpConf" . }}
{{- end }}
history = {
    dir = "/var/log/tightbeam";
    {{- if include "tightbeam.databaseSecret" . }}
    postgres_file = "/run/secrets/database/connection";
    postgres_timeout = {{ .Values.database.timeout | default 10 }};
    {{- end }}
    {{- if include "tightbeam.signingSecret" . }}
    signing_key_file = "/run/secrets/signing/signing-key.pem";
    {{- end }}
    idle_timeout = {{ .Values.historyIdleTimeout }};
    max_mib = {{ include "tightbeam.historyMaxMib" . }};
    {{- with .Values.historyRetentionDays }}
    retention_days = {{ int64 . }};
    {{- end }}
    max_idle_mib = {{ int64 .Values.historyMaxIdleMib }};
    max_unanswered_mib = {{ int64 .Values.historyMaxUnansweredMib }};
};
turns = {
    start_timeout = {{ .Values.startTimeout }};
    claim_timeout = {{ .Values.claimTimeout }};
    timeout = {{ .Values.turnTimeout }};
    {{- if hasKey .Values "skipTime" }}{{/* Not after `helm upgrade --reuse-values` from 1.0.0. */}}
    skip_time = {{ .Values.skipTime }};
    {{- end }}
    max_queued = {{ .Values.maxQueued }};
    max_open = {{ .Values.maxOpen }};
};
inbox = { timeout = {{ .Values.inboxTimeout }}; };
metrics = { listen = "0.0.0.0:9091"; };
{{- if include "tightbeam.consoleSecret" . }}
console = { listen = "127.0.0.1:8081"; token_file = "/run/secrets/console/token"; };
{{- end }}
{{- if (.Values.tracing).otlpUrl }}
tracing = {
    otlp_url = {{ quote .Values.tracing.otlpUrl }};
    {{- if .Values.tracing.secretName }}
    {{- if not (or .Values.tracing.headersKey .Values.tracing.caKey) }}
    {{- fail "tracing.secretName is not used; set tracing.headersKey or tracing.caKey too" }}
    {{- end }}
    {{- with .Values.tracing.headersKey }}
    headers_file = "/run/secrets/tracing/{{ . }}";
    {{- end }}
    {{- with .Values.tracing.caKey }}
    ca_file = "/run/secrets/tracing/{{ . }}";
    {{- end }}
    {{- else if .Values.tracing.caKey }}
    {{- fail "tracing.caKey needs a Secret; set tracing.secretName too" }}
    {{- end }}
};
{{- else if (.Values.tracing).secretName }}
{{- fail "tracing.secretName needs a collector; set tracing.otlpUrl too" }}
{{- end }}
kubernetes = {
    llm_job_image = {{ quote .Values.images.llmJob }};
    channel_job_image = {{ quote .Values.images.channelJob }};
    owner_references = true;
    job_grace_period = {{ .Values.jobGracePeriod | default .Values.turnTimeout | ceil | int64 }};
    {{- if hasKey .Values "jobMemoryMib" }}
    job_memory_mib = {{ int64 .Values.jobMemoryMib }};
    {{- end }}
    {{- with .Values.watchTimeout }}
    watch_timeout = {{ int64 . }};
    {{- end }}
    {{- if (.Values.status).enabled }}
    status = true;
    {{- end }}
    jobs_port = {{ include "tightbeam.jobsPort" . }};
    {{- if include "tightbeam.jobPod" . }}
    job_pod_file = "/etc/tightbeam/job-pod.json";
    {{- end }}
    {{- if (.Values.clients).enabled }}
    clients = true;
    {{- end }}
    {{- if .Values.tls.secretName }}
    ca_file = "/run/secrets/tls/ca.crt";
    {{- end }}
    {{- with .Values.proxy.httpsProxy }}
    https_proxy = {{ quote . }};
    {{- end }}
    {{- with .Values.proxy.noProxy }}
    no_proxy = {{ quote . }};
    {{- end }}
};
{{- end }}

{{- /* Any of these values may be absent, after `helm upgrade --reuse-values`. */ -}}
{{- define "tightbeam.httpConf" }}
{{- if not (or (.Values.clients).enabled .Values.token.secretName .Values.http.allowAnonymous) }}
{{- fail "http.enabled would let every pod that reaches port 8080 use the models; set clients.enabled=true or token.secretName, or else http.allowAnonymous=true" }}
{{- end }}
http = {
    listen = "0.0.0.0:8080";
    {{- if .Values.http.allowAnonymous }}
    allow_anonymous = true;
    {{- end }}
    {{- if .Values.http.tlsSecretName }}
    tls_cert = "/run/secrets/http-tls/tls.crt";
    tls_key = "/run/secrets/http-tls/tls.key";
    {{- end }}
    {{- with .Values.http.maxConnections }}
    max_connections = {{ int64 . }};
    {{- end }}
    {{- range $name, $seconds := pick .Values.http "clientTimeout" "idleTimeout" "maxHeaderWait" "pingInterval" }}
    {{ snakecase $name }} = {{ $seconds }};
    {{- end }}
};
{{- end }}
