# A client for the pods that run as the account "coder", as the one in agent.yaml does. The
# controller needs the chart's value clients.enabled.
apiVersion: tightbeam.dev/v1
kind: TightbeamClient
metadata:
  name: coder
spec:
  serviceAccount: coder # Or NAMESPACE/coder, for agents in another namespace.
  models: [echo, "claude-*"]
  dailyTokens: 2000000
  requestsPerMinute: 60
  concurrency: 8
