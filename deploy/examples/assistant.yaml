# An agent that answers in Discord and runs commands in its own pod, which holds neither the API key
# nor the bot's token. "An agent pod" in docs/kubernetes.md has the steps.
apiVersion: tightbeam.dev/v1
kind: TightbeamModel
metadata:
  name: assistant
spec:
  secretName: assistant-llm
---
apiVersion: tightbeam.dev/v1
kind: TightbeamClient
metadata:
  name: assistant
spec:
  serviceAccount: assistant
  models: [assistant]
  dailyTokens: 2000000
---
apiVersion: tightbeam.dev/v1
kind: TightbeamChannel
metadata:
  name: assistant
spec:
  type: discord
  secretName: assistant-bot
  client: assistant
  targetModel: assistant
  allowFrom: ["123456789012345678"] # Whoever is listed here can run commands in the pod.
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: assistant
automountServiceAccountToken: false
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: assistant-prompt
data:
  agent.md: |
    You are an assistant with tools in a container of your own. Work in /workspace, and be brief.
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: assistant
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: assistant}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: assistant
        tightbeam.dev/agent: "true" # For network-policy.yaml.
    spec:
      serviceAccountName: assistant
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65534
        runAsGroup: 65534
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: runtime
          image: "tightbeam-agent:1.0.0"
          args:
            - --tools=bash,read_file,write_file,list_directory
            - --controller=tightbeam-controller:9090
            - --token-file=/run/secrets/tightbeam/token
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
            - {name: token, mountPath: /run/secrets/tightbeam, readOnly: true}
            - {name: prompt, mountPath: /etc/agent, readOnly: true}
            - {name: workspace, mountPath: /workspace}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: token
          projected:
            sources:
              - serviceAccountToken: {audience: tightbeam, expirationSeconds: 3600, path: token}
        - name: prompt
          configMap: {name: assistant-prompt}
        - name: workspace
          emptyDir: {sizeLimit: 1Gi}
        - name: tmp
          emptyDir: {sizeLimit: 1Gi}
