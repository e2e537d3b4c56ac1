# Written by deploy/generate from the Helm chart. It works in any namespace.
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: tightbeam-controller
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
    resources: [tightbeammodels, tightbeamchannels]
    verbs: [get, list, watch]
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
