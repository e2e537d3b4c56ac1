apiVersion: v2
name: tightbeam
description: Keeps an AI agent's conversations and API keys out of its reach
type: application
version: 1.0.0
appVersion: 1.0.0
kubeVersion: ">=1.30.0-0" # For ValidatingAdmissionPolicy.
