# Opens the history that is left in the claim tightbeam-history after a move to a database, so that
# `tightbeam export` can read it; see "From files to a database" in docs/kubernetes-operations.md.
# The pod has no model, and listens only on its own loopback address.
apiVersion: v1
kind: ConfigMap
metadata:
  name: old-history
data:
  tightbeam.conf: |
    pid_file = "/run/tightbeam/tightbeam.pid";
    history = {
        dir = "/var/log/tightbeam";
        # Without a signing key, remove this line, and the volume "signing" with its mount.
        signing_key_file = "/run/secrets/signing/signing-key.pem";
    };
    metrics = { listen = "0.0.0.0:9091"; };
---
apiVersion: v1
kind: Pod
metadata:
  name: old-history
spec:
  automountServiceAccountToken: false
  enableServiceLinks: false
  securityContext:
    runAsNonRoot: true
    runAsUser: 65534
    runAsGroup: 65534
    fsGroup: 65534
    seccompProfile: {type: RuntimeDefault}
  containers:
    - name: controller
      image: "tightbeam-controller:1.0.0"
      readinessProbe:
        httpGet: {path: /readyz, port: 9091}
        periodSeconds: 1
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
      volumeMounts:
        - {name: configuration, mountPath: /etc/tightbeam, readOnly: true}
        - {name: history, mountPath: /var/log/tightbeam}
        - {name: run, mountPath: /run/tightbeam}
        - {name: signing, mountPath: /run/secrets/signing, readOnly: true}
  volumes:
    - {name: configuration, configMap: {name: old-history}}
    - {name: history, persistentVolumeClaim: {claimName: tightbeam-history}}
    - {name: run, emptyDir: {medium: Memory, sizeLimit: 1Mi}}
    - {name: signing, secret: {secretName: tightbeam-signing-key}}
