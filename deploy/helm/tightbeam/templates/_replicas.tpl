{{- /* Any of the values used here may be absent, after `helm upgrade --reuse-values`. */ -}}

{{- /* The name of the database's Secret. It is empty if the history is in files. */ -}}
{{- define "tightbeam.databaseSecret" -}}
{{- (.Values.database).secretName | default "" }}
{{- end }}

{{- define "tightbeam.replicas" -}}
{{- $replicas := ternary .Values.replicas 1 (hasKey .Values "replicas") | int }}
{{- $database := .Values.database | default dict }}
{{- if $database.secretName }}
{{- if and .Values.tls.secretName (eq (include "tightbeam.jobsPort" .) "0") }}
{{- fail "with tls.secretName and jobs.port=0, a Job would call the Service, which may lead to another replica than its own; set jobs.port=9092" }}
{{- end }}
{{- else if gt $replicas 1 }}
{{- fail (printf "replicas is %d, but a history in files can have only one controller; set database.secretName to a Secret with a PostgreSQL connection string, or set replicas=1" $replicas) }}
{{- else if or $database.caSecretName ($database.networkPolicy).to }}
{{- fail "database.caSecretName and database.networkPolicy need a database; set database.secretName too" }}
{{- end }}
{{- $replicas }}
{{- end }}

{{- /* grpc.drain_delay, in seconds. */ -}}
{{- define "tightbeam.drainDelay" -}}
{{- if include "tightbeam.databaseSecret" . }}
{{- ternary .Values.drainDelay 10 (hasKey .Values "drainDelay") | int }}
{{- else }}0{{ end }}
{{- end }}

{{- /* grpc.drain_timeout. Nobody waits for a replica that drains, so it can let every turn end. */ -}}
{{- define "tightbeam.drainTimeout" -}}
{{- if ne (toString .Values.drainTimeout) "auto" }}
{{- int .Values.drainTimeout }}
{{- else if include "tightbeam.databaseSecret" . }}
{{- addf .Values.turnTimeout ((.Values.http).idleTimeout | default 120) | ceil | int | min 86400 }}
{{- else }}120{{ end }}
{{- end }}

{{- /* "true" if the installation that is being upgraded has its history in files. */ -}}
{{- define "tightbeam.runsOnFiles" -}}
{{- $conf := dig "data" "tightbeam.conf" "" (lookup "v1" "ConfigMap" .Release.Namespace "tightbeam-controller") }}
{{- if and $conf (not (contains "postgres_file" $conf)) }}true{{ end }}
{{- end }}

{{- /*
Takes a list: the root, and "llm" or "channel". Gives the images that the policy allows for those
Jobs, as JSON. During a rolling update the old replicas still start Jobs, so the image that the
upgrade replaces stays allowed until the next upgrade.
*/ -}}
{{- define "tightbeam.allowedImages" -}}
{{- $root := first . }}
{{- $images := prepend $root.Values.allowedImages (get $root.Values.images (print (last .) "Job")) }}
{{- if include "tightbeam.databaseSecret" $root }}
{{- $conf := dig "data" "tightbeam.conf" "" (lookup "v1" "ConfigMap" $root.Release.Namespace "tightbeam-controller") }}
{{- with regexFind (print (last .) "_job_image = \"[A-Za-z0-9._:/@-]+") $conf }}
{{- $images = append $images (splitList "\"" . | last) | uniq }}
{{- end }}
{{- end }}
{{- toJson $images }}
{{- end }}
