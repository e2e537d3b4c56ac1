{{- /* Each Secret is made once. An upgrade finds it in the cluster, and writes the same again. */ -}}
{{- if and (include "tightbeam.signingSecret" .) (not (.Values.signing).secretName) }}
{{- $old := lookup "v1" "Secret" .Release.Namespace "tightbeam-signing-key" }}
apiVersion: v1
kind: Secret
metadata:
  name: tightbeam-signing-key
  annotations:
    # The history's signatures can be checked only with this key, so it outlives the release.
    helm.sh/resource-policy: keep
data:
  signing-key.pem: {{ dig "data" "signing-key.pem" "" $old | default (genPrivateKey "ed25519" | b64enc) | quote }}
{{- end }}
{{- if and (include "tightbeam.consoleSecret" .) (not (.Values.console).secretName) }}
{{- $old := lookup "v1" "Secret" .Release.Namespace "tightbeam-console" }}
---
apiVersion: v1
kind: Secret
metadata:
  name: tightbeam-console
data:
  token: {{ dig "data" "token" "" $old | default (randAlphaNum 48 | b64enc) | quote }}
{{- end }}
