{{- /*
history.max_mib. "auto" is 90% of the claim. The rest is for the file system, and the index gives way
to the logs. A claim that exists may have been enlarged, so its own size counts first.
*/ -}}
{{- define "tightbeam.historyMaxMib" -}}
{{- if ne (toString .Values.historyMaxMib) "auto" }}
{{- int64 .Values.historyMaxMib }}
{{- else if include "tightbeam.databaseSecret" . }}
{{- 102400 }}
{{- else }}
{{- $name := .Values.storage.existingClaim | default "tightbeam-history" }}
{{- $claim := lookup "v1" "PersistentVolumeClaim" .Release.Namespace $name }}
{{- $mib := include "tightbeam.mib" (dig "spec" "resources" "requests" "storage" .Values.storage.size $claim) | float64 }}
{{- if not .Values.storage.existingClaim }}
{{- $mib = maxf $mib (include "tightbeam.mib" .Values.storage.size) }}
{{- end }}
{{- mulf $mib 0.9 | int64 | max 1 | min 1000000000 }}
{{- end }}
{{- end }}

{{- /* A quantity such as 1.5Gi or 500M, in whole MiB. */ -}}
{{- define "tightbeam.mib" -}}
{{- $units := dict "" 1 "k" 1e3 "M" 1e6 "G" 1e9 "T" 1e12 "P" 1e15 "Ki" 1024 "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776 "Pi" 1125899906842624 "m" 0.001 }}
{{- $number := regexFind "^[0-9.]+" (toString .) }}
{{- divf (mulf $number (get $units (trimPrefix $number (toString .)))) 1048576 | int64 }}
{{- end }}

{{- /* "true" if the chart's own claim exists, and is not being deleted. */ -}}
{{- define "tightbeam.hasOwnClaim" -}}
{{- with lookup "v1" "PersistentVolumeClaim" .Release.Namespace "tightbeam-history" }}
{{- if not .metadata.deletionTimestamp }}true{{ end }}
{{- end }}
{{- end }}
