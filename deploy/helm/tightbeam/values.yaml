# Whole references. The two Job images serve the resources that name none.
images:
  controller: tightbeam-controller:1.0.0
  llmJob: tightbeam-llm-job:1.0.0
  channelJob: tightbeam-channel-job:1.0.0
# For the controller alone; Jobs have jobs.imagePullSecrets.
imagePullPolicy: IfNotPresent
imagePullSecrets: [] # [{name: registry}]

# The admission policy, under which the controller can create only Jobs of Tightbeam's shape.
# Without it, the controller can run anything with any Secret of the namespace.
policy:
  enabled: true
  # "cluster" covers the account tightbeam-controller of every namespace that has no policy of its
  # own, as deploy/policy.yaml does. Only one release can have that.
  scope: namespace
  # Annotations that a webhook may add to a Job or its pod template. A final * stands for any text.
  allowedAnnotations: [] # ["autopilot.gke.io/*"]
# Further images that a resource may name. Each is trusted with every Secret of the namespace.
allowedImages: []

# How many controllers serve side by side. More than one needs a database.
replicas: 1

# An existing PostgreSQL database for the history (history.postgres_file), in place of the volume.
# With it, an upgrade replaces the controllers one by one, and refuses no turn.
database:
  secretName: "" # A Secret with a libpq connection string.
  key: connection # Its key with that string.
  # A Secret with the database's CA; it may be the same Secret. The connection string must then have
  # sslmode=verify-full and sslrootcert=/run/secrets/database/ca.crt.
  caSecretName: ""
  caKey: ca.crt
  timeout: 10 # history.postgres_timeout
  # For a namespace that denies traffic by default. If `to` is set, a NetworkPolicy lets the
  # controllers reach the database there, DNS, and ports 443 and 6443 for the API server. Anything
  # else that they call, such as a collector of traces, then needs a policy of yours.
  networkPolicy:
    to: [] # [{ipBlock: {cidr: 10.1.2.3/32}}], or selectors of a namespace and its pods.
    port: 5432

# The conversations' volume, if there is no database.
storage:
  existingClaim: "" # Used in place of a new claim, tightbeam-history.
  className: "" # Empty for the cluster's default.
  size: 1Gi # With existingClaim and `helm template`, which cannot see the claim: that claim's size.
  keep: true # Whether the new claim outlives `helm uninstall`.

# The controller's pod.
resources:
  requests: {cpu: 50m, memory: 64Mi}
nodeSelector: {}
tolerations: []
affinity: {}
topologySpreadConstraints: [] # If empty, replicas prefer different nodes.
priorityClassName: ""
runtimeClassName: ""
podLabels: {}
podAnnotations: {}
# Each field of these two replaces that of the defaults, which pass the `restricted` standard.
podSecurityContext: {} # {runAsUser: 10001, runAsGroup: 10001, fsGroup: 10001}
securityContext: {} # The container's.

# True leaves the user and group ids out of all pods, for a cluster that assigns them, as OpenShift.
clusterAssignsIds: false

serviceAccount:
  annotations: {}

# The Service that agents call. It leads only to a controller that is ready.
service:
  type: ClusterIP # With NodePort or LoadBalancer, the metrics get a Service of their own.
  annotations: {}
  labels: {}
  loadBalancerClass: ""
  loadBalancerSourceRanges: []

# The pods of all LLM Jobs and Channel Jobs.
jobs:
  # kubernetes.jobs_port: they call the controller's pod on this port, over TLS. 0 sends them to
  # port 9090, as that is configured.
  port: 9092
  nodeSelector: {} # A resource's own replaces this one.
  tolerations: [] # Likewise.
  affinity: {}
  topologySpreadConstraints: []
  priorityClassName: ""
  runtimeClassName: ""
  podLabels: {}
  podAnnotations: {}
  podSecurityContext: {} # As the controller's.
  imagePullSecrets: [] # If empty, those of the namespace's default ServiceAccount.

# Settings; see tightbeam.conf(5). Times are in seconds.
logLevel: info # log_level
logFormat: text # log_format; "json" is for the controller and its Jobs.
defaultModel: "" # default_model
hangTimeout: 30 # hang_timeout, in seconds
maxMemoryMib: 0 # max_memory_mib; 0 means half of resources.limits.memory, or 2048 without that.
drainDelay: 10 # grpc.drain_delay; only with a database.
# "auto" is 120, or with a database turnTimeout plus http.idleTimeout, so that no turn is cut. The
# pod's grace period is 10 s longer than the whole drain.
drainTimeout: auto # grpc.drain_timeout
maxConnections: 8192 # grpc.max_connections
historyIdleTimeout: 300 # history.idle_timeout
# "auto" is 90% of the claim, or 102400 with a database. On a volume, the search index uses only the
# room that the logs leave.
historyMaxMib: auto # history.max_mib
historyRetentionDays: 0 # history.retention_days; 0 erases nothing
historyMaxIdleMib: 512 # history.max_idle_mib
historyMaxUnansweredMib: 256 # history.max_unanswered_mib
startTimeout: 60 # turns.start_timeout; it has to cover pulling a Job's image.
claimTimeout: 5 # turns.claim_timeout
turnTimeout: 3600 # turns.timeout
skipTime: 30 # turns.skip_time
maxQueued: 64 # turns.max_queued
maxOpen: 4096 # turns.max_open
inboxTimeout: 3600 # inbox.timeout
jobGracePeriod: 0 # kubernetes.job_grace_period, for an evicted Job's turns; 0 means turnTimeout.
jobMemoryMib: 512 # kubernetes.job_memory_mib, the limit of a Job whose resource sets none.
watchTimeout: 30 # kubernetes.watch_timeout

# Whether each model, channel and client shows a Ready condition (kubernetes.status). The Role then
# lets the controller write their status. On an upgrade, apply the CRDs first.
status:
  enabled: false

# OpenTelemetry traces; see docs/monitoring.md.
tracing:
  otlpUrl: "" # tracing.otlp_url, such as http://collector.monitoring.svc:4318
  secretName: "" # A Secret with the files below.
  headersKey: headers # Its key with the collector's headers, or "" if it needs none.
  caKey: "" # Its key with the collector's CA, if that is not a public one.

# Whether every agent must be a TightbeamClient (kubernetes.clients). On an upgrade, apply the CRDs
# first.
clients:
  enabled: false

# A Secret with the bearer token that agents must send. With clients, it is that of "default".
token:
  secretName: ""
  key: token

# A Secret with tls.crt and tls.key, valid for tightbeam-controller.NAMESPACE.svc.
tls:
  secretName: ""
  caKey: ca.crt # Its key with the CA that Jobs are to trust, if they call port 9090.
  clientCaKey: "" # Its key with the CA of agents' client certificates. If set, agents need one.

# The vendors' HTTP APIs, on port 8080; see tightbeam-http(7).
http:
  enabled: false # It needs clients.enabled, token.secretName, or allowAnonymous.
  allowAnonymous: false # http.allow_anonymous; whoever reaches the port can then use every model.
  tlsSecretName: "" # A Secret with tls.crt and tls.key. It may be that of tls.secretName.
  maxConnections: 4096 # http.max_connections
  clientTimeout: 60 # http.client_timeout
  idleTimeout: 120 # http.idle_timeout
  maxHeaderWait: 45 # http.max_header_wait
  pingInterval: 15 # http.ping_interval

# The Ed25519 key that signs the history's checkpoints (history.signing_key_file).
signing:
  enabled: true
  # A Secret with the private key, in PEM form, under signing-key.pem. If this is empty, the chart
  # makes tightbeam-signing-key once, and keeps it. Tools that run `helm template`, such as Argo CD,
  # cannot see that Secret and would make a new key each time, so name your own for those.
  secretName: ""

# The operator's web page; see tightbeam-console(7). It listens on port 8081 of the pod's loopback
# and is on no Service, so only `kubectl port-forward` reaches it.
console:
  enabled: false
  # A Secret with the console's token under token. If this is empty, the chart makes
  # tightbeam-console, as it does the key.
  secretName: ""

# How Jobs reach their providers. The URL shows in each Job's spec, so it may hold no password.
proxy:
  httpsProxy: ""
  noProxy: ""
