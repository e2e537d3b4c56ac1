apiVersion: v1
kind: ServiceAccount
metadata:
  name: tightbeam-controller
  {{- with (.Values.serviceAccount).annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
---
# Nothing on Secrets. The right to create Jobs would reach them, but for the admission policy.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: tightbeam-controller
rules:
  - apiGroups: [batch]
    resources: [jobs]
    verbs: [create, get, list, watch, delete]
  - apiGroups: [tightbeam.dev]
    resources: [tightbeammodels, tightbeamchannels, tightbeamclients]
    verbs: [get, list, watch]
  {{- if (.Values.status).enabled }}
  - apiGroups: [tightbeam.dev]
    resources: [tightbeammodels/status, tightbeamchannels/status, tightbeamclients/status]
    verbs: [patch]
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: tightbeam-controller
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: tightbeam-controller
subjects:
  - kind: ServiceAccount # With no namespace, it is that of the binding.
    name: tightbeam-controller
