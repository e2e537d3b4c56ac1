# The Secret's keys are the files of a credential directory; see tightbeam(8). Until api-key is
# filled in, each turn fails with an error that says so.
apiVersion: v1
kind: Secret
metadata:
  name: llm-anthropic-key
stringData:
  provider: anthropic
  api-key: ""
---
apiVersion: tightbeam.dev/v1
kind: TightbeamModel
metadata:
  name: claude-sonnet
spec:
  provider: anthropic
  model: claude-sonnet-4-6
  description: Good at code
  secretName: llm-anthropic-key
  maxTokens: 8192
  idleTimeout: 300
  contextTokens: 200000
  dailyTokens: 5000000
  concurrency: 16
  extra:
    temperature: 0.5
  resources:
    requests: {cpu: 10m, memory: 64Mi}
    limits: {memory: 512Mi}
