{{- if include "tightbeam.databaseSecret" . }}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tightbeam-controller
spec:
  maxUnavailable: 1
  # While the database is away no replica is ready, and that must not hold up a node's drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: tightbeam-controller
{{- $policy := .Values.database.networkPolicy | default dict }}
{{- with $policy.to }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tightbeam-database
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: tightbeam-controller
  policyTypes: [Egress]
  egress:
    - to:
        {{- toYaml . | nindent 8 }}
      ports:
        - {protocol: TCP, port: {{ $policy.port | default 5432 }}}
    # DNS, for the database's name.
    - ports:
        - {protocol: UDP, port: 53}
        - {protocol: TCP, port: 53}
    # The API server. It has no label to select, and its address differs between clusters.
    - ports:
        - {protocol: TCP, port: 443}
        - {protocol: TCP, port: 6443}
{{- end }}
{{- end }}
