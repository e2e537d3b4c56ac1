{{- /* Any of the values used here may be absent, after `helm upgrade --reuse-values`. */ -}}

{{- define "tightbeam.jobsPort" -}}
{{- dig "port" 9092 (.Values.jobs | default dict) | int }}
{{- end }}

{{- /* Takes a list: the values, the ids' fields, and the user's fields. Gives JSON. */ -}}
{{- define "tightbeam.podSecurityContext" -}}
{{- $context := dict "runAsNonRoot" true "seccompProfile" (dict "type" "RuntimeDefault") }}
{{- if not (first .).clusterAssignsIds }}
{{- range index . 1 }}{{ $_ := set $context . 65534 }}{{ end }}
{{- end }}
{{- include "tightbeam.replaceFields" (list $context (last .)) }}
{{- end }}

{{- /* Takes a list of two maps. A field of the second replaces that of the first; null removes it. */ -}}
{{- define "tightbeam.replaceFields" -}}
{{- $result := first . }}
{{- range $key, $value := last . }}
{{- $_ := set $result $key $value }}
{{- if kindIs "invalid" $value }}{{ $_ := unset $result $key }}{{ end }}
{{- end }}
{{- toJson $result }}
{{- end }}

{{- define "tightbeam.jobSecurityContext" -}}
{{- include "tightbeam.podSecurityContext" (list .Values (list "runAsUser" "runAsGroup") (.Values.jobs).podSecurityContext) }}
{{- end }}

{{- /* The text of kubernetes.job_pod_file, or nothing if no value asks for it. */ -}}
{{- define "tightbeam.jobPod" -}}
{{- $jobs := .Values.jobs | default dict }}
{{- $pod := dict }}
{{- range $key, $value := omit $jobs "port" "podSecurityContext" }}
{{- if $value }}{{ $_ := set $pod (trimPrefix "pod" $key | untitle) $value }}{{ end }}
{{- end }}
{{- if or .Values.clusterAssignsIds $jobs.podSecurityContext }}
{{- $_ := set $pod "securityContext" (include "tightbeam.jobSecurityContext" . | fromJson) }}
{{- end }}
{{- range $key, $_ := $jobs.podLabels }}
{{- if or (hasPrefix "tightbeam.dev/" $key) (eq $key "app.kubernetes.io/part-of") }}
{{- fail (printf "jobs.podLabels has %s, which is the controller's own; remove it" $key) }}
{{- end }}
{{- end }}
{{- if $pod }}{{ toJson $pod }}{{ end }}
{{- end }}

{{- /* A value as a literal of CEL, in which the items of a map or list must have one type. */ -}}
{{- define "tightbeam.cel" -}}
{{- if kindIs "map" . -}}
dyn({ {{- range $index, $key := keys . | sortAlpha }}{{ if $index }}, {{ end }}{{ toJson $key }}: {{ include "tightbeam.cel" (get $ $key) }}{{ end -}} })
{{- else if kindIs "slice" . -}}
dyn([ {{- range $index, $item := . }}{{ if $index }}, {{ end }}{{ include "tightbeam.cel" $item }}{{ end -}} ])
{{- else -}}
dyn({{ toJson . }})
{{- end }}
{{- end }}
