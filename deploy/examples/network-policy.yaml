# Leaves pods that have the label tightbeam.dev/agent=true no way out but the controller and the
# cluster's DNS. It is for agents in the controller's namespace. Policies add up, so another one
# that selects these pods can open more.
#
# For agents in another namespace, apply it there, and give the first rule a namespaceSelector for
# the controller's namespace, written like that of the second.
#
# An agent with a projected token (agent.yaml) needs no way to the API server, since the kubelet
# fetches the token.
#
# DNS is still a way out: the cluster's resolver forwards other names, so an agent can spell data
# into names under a domain that someone else serves, and read the answers. To close that, drop the
# second rule and give the agent the Service's cluster IP, by hostAliases if it needs the name.
# Kubernetes also lets a pod reach its own node, whatever the policy says.
#
# A network plugin that does not enforce policies accepts this one silently. The cluster in
# Tightbeam's tests is such a one, so try a connection from an agent's pod on yours.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tightbeam-agents
spec:
  podSelector:
    matchLabels:
      tightbeam.dev/agent: "true"
  policyTypes: [Egress]
  egress:
    - to:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: tightbeam-controller
      ports:
        - {protocol: TCP, port: 9090}
        - {protocol: TCP, port: 8080} # The HTTP API, if it is on.
    - to:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: kube-system
          podSelector:
            matchLabels:
              k8s-app: kube-dns
      ports:
        - {protocol: UDP, port: 53}
        - {protocol: TCP, port: 53}
---
# Pods that have the label tightbeam.dev/agent=http can reach the HTTP API and nothing else: not
# port 9090, which also serves Jobs, and not DNS. So give such an agent the Service's cluster IP.
# Kubernetes puts that in a variable of each pod in the namespace, unless enableServiceLinks is off:
#
#   env:
#     - {name: ANTHROPIC_BASE_URL, value: "http://$(TIGHTBEAM_CONTROLLER_SERVICE_HOST):8080"}
#
# With TLS the agent needs the certificate's name; map that to the cluster IP with hostAliases.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tightbeam-http-agents
spec:
  podSelector:
    matchLabels:
      tightbeam.dev/agent: http
  policyTypes: [Egress]
  egress:
    - to:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: tightbeam-controller
      ports:
        - {protocol: TCP, port: 8080}
