# An agent that calls as the client of client.yaml, with no Secret. The kubelet writes the account's
# token to a file, and replaces it before it expires. This pod asks the model of echo.yaml one thing.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: coder
# The token below is good for Tightbeam alone. The usual one would open the API server.
automountServiceAccountToken: false
---
apiVersion: v1
kind: Pod
metadata:
  name: coder
  labels:
    tightbeam.dev/agent: "true" # For network-policy.yaml.
spec:
  serviceAccountName: coder
  restartPolicy: Never
  enableServiceLinks: false
  securityContext:
    runAsNonRoot: true
    runAsUser: 65534
    runAsGroup: 65534
    seccompProfile: {type: RuntimeDefault}
  containers:
    - name: agent
      image: "tightbeam-controller:1.0.0" # Any image that has the binary.
      args:
        - chat
        - --controller=tightbeam-controller:9090
        - --token-file=/run/secrets/tightbeam/token
        - --model=echo
        - --conversation=hello # Or else the conversation "default" would stay with that model.
        - hello
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
      volumeMounts:
        - {name: token, mountPath: /run/secrets/tightbeam, readOnly: true}
  volumes:
    - name: token
      projected:
        sources:
          - serviceAccountToken: {audience: tightbeam, expirationSeconds: 3600, path: token}
