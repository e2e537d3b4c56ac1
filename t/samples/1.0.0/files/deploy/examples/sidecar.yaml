# An agent and its daemon in one pod, which passes the `restricted` Pod Security Standard. The pod
# waits for the Secret agent-llm; docs/sidecar.md shows how to make that and the agent's image.
apiVersion: v1
kind: ConfigMap
metadata:
  name: agent-prompt
data:
  agent.md: |
    You are an assistant with tools in a container of your own. Work in /workspace, and be brief.
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: agent-history
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 1Gi
---
apiVersion: v1
kind: Pod
metadata:
  name: agent
spec:
  # The containers have one user, so either of these could lead the agent to the key.
  shareProcessNamespace: false
  automountServiceAccountToken: false
  enableServiceLinks: false
  securityContext:
    runAsNonRoot: true
    runAsUser: 65534
    runAsGroup: 65534
    fsGroup: 65534
    fsGroupChangePolicy: OnRootMismatch
    seccompProfile: {type: RuntimeDefault}
  initContainers:
    - name: daemon
      # A native sidecar: it starts before the agent and stops after it.
      restartPolicy: Always
      image: "tightbeam-daemon:1.0.0"
      resources:
        requests: {cpu: 50m, memory: 64Mi}
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
      terminationMessagePolicy: FallbackToLogsOnError
      volumeMounts:
        - {name: llm, mountPath: /run/secrets/llm, readOnly: true}
        - {name: mcp, mountPath: /run/secrets/mcp, readOnly: true}
        - {name: history, mountPath: /var/log/tightbeam}
        - {name: socket, mountPath: /run/tightbeam}
  containers:
    - name: runtime
      image: "tightbeam-agent:1.0.0"
      args: [--tools, "bash,read_file,write_file,list_directory"]
      workingDir: /workspace
      env:
        - {name: HOME, value: /workspace}
      resources:
        requests: {cpu: 50m, memory: 64Mi}
        limits: {memory: 1Gi}
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
      terminationMessagePolicy: FallbackToLogsOnError
      volumeMounts:
        # Read-only, the agent can connect to the socket but cannot replace it.
        - {name: socket, mountPath: /run/tightbeam, readOnly: true}
        - {name: prompt, mountPath: /etc/agent, readOnly: true}
        - {name: workspace, mountPath: /workspace}
        - {name: tmp, mountPath: /tmp}
  volumes:
    - name: llm
      secret: {secretName: agent-llm}
    - name: mcp
      projected:
        # A source for each server. Its paths start with the server's name.
        sources:
          - secret:
              name: agent-mcp-search
              optional: true # And so is each key.
              items:
                - {key: url, path: search/url}
                - {key: auth_token, path: search/auth_token}
                - {key: tools, path: search/tools}
                - {key: ca.crt, path: search/ca.crt}
    - name: history
      persistentVolumeClaim: {claimName: agent-history}
    - name: socket
      emptyDir: {medium: Memory, sizeLimit: 1Mi}
    - name: prompt
      configMap: {name: agent-prompt}
    - name: workspace
      emptyDir: {sizeLimit: 1Gi}
    - name: tmp
      emptyDir: {sizeLimit: 1Gi}
