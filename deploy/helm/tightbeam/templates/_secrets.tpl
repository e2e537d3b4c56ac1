{{- /*
The names of the two Secrets that only the controller may mount. Each is empty if it is not used.
Their values are absent after `helm upgrade --reuse-values` from 1.0.0, and signing is then on.
*/ -}}
{{- define "tightbeam.signingSecret" -}}
{{- if dig "enabled" true (.Values.signing | default dict) }}
{{- (.Values.signing).secretName | default "tightbeam-signing-key" }}
{{- end }}
{{- end }}

{{- define "tightbeam.consoleSecret" -}}
{{- if (.Values.console).enabled }}
{{- .Values.console.secretName | default "tightbeam-console" }}
{{- end }}
{{- end }}
