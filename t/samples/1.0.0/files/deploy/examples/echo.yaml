# A model for a first turn. It repeats what you write, and needs no key and no network.
apiVersion: v1
kind: Secret
metadata:
  name: llm-echo
stringData:
  provider: echo
---
apiVersion: tightbeam.dev/v1
kind: TightbeamModel
metadata:
  name: echo
spec:
  provider: echo
  description: Repeats the last message
  secretName: llm-echo
