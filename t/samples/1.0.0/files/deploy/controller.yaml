# Written by deploy/generate from the Helm chart. It works in any namespace.
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: tightbeam-controller
data:
  tightbeam.conf: |
    # See tightbeam.conf(5).
    launcher = "kubernetes";
    pid_file = "/run/tightbeam/tightbeam.pid";
    log_level = "info";
    grpc = {
        listen = "0.0.0.0:9090";
        drain_timeout = 120;
        max_connections = 8192;
    };
    history = {
        dir = "/var/log/tightbeam";
        idle_timeout = 300;
        max_mib = 102400;
        max_idle_mib = 512;
        max_unanswered_mib = 256;
    };
    turns = {
        start_timeout = 60;
        claim_timeout = 5;
        timeout = 3600;
        max_queued = 64;
        max_open = 4096;
    };
    inbox = { timeout = 3600; };
    metrics = { listen = "0.0.0.0:9091"; };
    kubernetes = {
        llm_job_image = "tightbeam-llm-job:1.0.0";
        channel_job_image = "tightbeam-channel-job:1.0.0";
    };
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: tightbeam-history
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 1Gi
---
apiVersion: v1
kind: Service
metadata:
  name: tightbeam-controller
  labels:
    app.kubernetes.io/name: tightbeam-controller
spec:
  selector:
    app.kubernetes.io/name: tightbeam-controller
  publishNotReadyAddresses: true # Jobs must still reach a controller that is draining.
  ports:
    - {name: grpc, port: 9090, targetPort: grpc}
    - {name: metrics, port: 9091, targetPort: metrics}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: tightbeam-controller
  labels:
    app.kubernetes.io/name: tightbeam-controller
spec:
  # The history has one writer.
  replicas: 1
  strategy:
    type: Recreate
  selector:
    matchLabels:
      app.kubernetes.io/name: tightbeam-controller
  template:
    metadata:
      labels:
        app.kubernetes.io/name: tightbeam-controller
      annotations:
        # A new value restarts the pod.
        tightbeam.dev/configuration: "185d73cdaa3d679a"
    spec:
      serviceAccountName: tightbeam-controller
      enableServiceLinks: false
      # Keep it above grpc.drain_timeout.
      terminationGracePeriodSeconds: 130
      securityContext:
        runAsNonRoot: true
        runAsUser: 65534
        runAsGroup: 65534
        fsGroup: 65534
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: controller
          image: "tightbeam-controller:1.0.0"
          imagePullPolicy: IfNotPresent
          ports:
            - {name: grpc, containerPort: 9090}
            - {name: metrics, containerPort: 9091}
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests:
              cpu: 50m
              memory: 64Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - {name: configuration, mountPath: /etc/tightbeam, readOnly: true}
            - {name: history, mountPath: /var/log/tightbeam}
            - {name: run, mountPath: /run/tightbeam}
      volumes:
        - name: configuration
          configMap: {name: tightbeam-controller}
        - name: history
          persistentVolumeClaim:
            claimName: "tightbeam-history"
        - name: run
          emptyDir: {medium: Memory, sizeLimit: 1Mi}
