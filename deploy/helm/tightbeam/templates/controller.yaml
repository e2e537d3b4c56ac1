{{- $hasHttp := (.Values.http).enabled }}
{{- $signingSecret := include "tightbeam.signingSecret" . }}
{{- $consoleSecret := include "tightbeam.consoleSecret" . }}
{{- $databaseSecret := include "tightbeam.databaseSecret" . }}
{{- $jobPod := include "tightbeam.jobPod" . }}
{{- $jobsPort := include "tightbeam.jobsPort" . | int }}
{{- $service := .Values.service | default dict }}
{{- $isInternal := eq ($service.type | default "ClusterIP") "ClusterIP" }}
{{- range $value, $labels := dict "podLabels" .Values.podLabels "service.labels" $service.labels }}
{{- if hasKey ($labels | default dict) "app.kubernetes.io/name" }}
{{- fail (printf "%s has app.kubernetes.io/name, which is the chart's own; remove it" $value) }}
{{- end }}
{{- end }}
{{- $httpTlsSecret := and $hasHttp (.Values.http).tlsSecretName -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: tightbeam-controller
data:
  tightbeam.conf: |
    {{- include "tightbeam.conf" . | nindent 4 }}
  {{- with $jobPod }}
  job-pod.json: |
    {{ . }}
  {{- end }}
{{- /* After a move to a database the old claim stays, since it may hold the only copy of a history. */}}
{{- if and (not .Values.storage.existingClaim) (or (not $databaseSecret) (include "tightbeam.hasOwnClaim" .)) }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: tightbeam-history
  {{- if or .Values.storage.keep $databaseSecret }}
  annotations:
    helm.sh/resource-policy: keep
  {{- end }}
spec:
  accessModes: [ReadWriteOnce]
  {{- with .Values.storage.className }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests:
      storage: {{ .Values.storage.size }}
{{- end }}
---
apiVersion: v1
kind: Service
metadata:
  name: tightbeam-controller
  labels:
    app.kubernetes.io/name: tightbeam-controller
    {{- with $service.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
  {{- with $service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ $service.type | default "ClusterIP" }}
  {{- range $key, $value := pick $service "loadBalancerClass" "loadBalancerSourceRanges" }}
  {{- if $value }}
  {{ $key }}: {{ toJson $value }}
  {{- end }}
  {{- end }}
  # It leads only to a ready pod. Jobs call the pod's own address, and so reach it while it drains.
  selector:
    app.kubernetes.io/name: tightbeam-controller
  ports:
    - {name: grpc, port: 9090, targetPort: grpc}
    {{- if $isInternal }}
    - {name: metrics, port: 9091, targetPort: metrics}
    {{- end }}
    {{- if $hasHttp }}
    - {name: http, port: 8080, targetPort: http}
    {{- end }}
{{- if not $isInternal }}
---
# The metrics need no token, so they stay inside the cluster.
apiVersion: v1
kind: Service
metadata:
  name: tightbeam-metrics
  labels:
    app.kubernetes.io/name: tightbeam-controller
spec:
  selector:
    app.kubernetes.io/name: tightbeam-controller
  ports:
    - {name: metrics, port: 9091, targetPort: metrics}
{{- end }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: tightbeam-controller
  labels:
    app.kubernetes.io/name: tightbeam-controller
spec:
  {{- if not $databaseSecret }}
  # The history has one writer. A second pod waits, unready, until the first has ended.
  {{- end }}
  replicas: {{ include "tightbeam.replicas" . }}
  strategy:
    {{- /* A controller on files would delete the replicas' Jobs, so it has to end first. */}}
    {{- if and $databaseSecret (not (include "tightbeam.runsOnFiles" .)) }}
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
    {{- else }}
    type: Recreate
    {{- end }}
  selector:
    matchLabels:
      app.kubernetes.io/name: tightbeam-controller
  template:
    metadata:
      labels:
        app.kubernetes.io/name: tightbeam-controller
        {{- with .Values.podLabels }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      annotations:
        # A new value restarts the pod.
        tightbeam.dev/configuration: {{ print (include "tightbeam.conf" .) $jobPod | sha256sum | trunc 16 | quote }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      serviceAccountName: tightbeam-controller
      enableServiceLinks: false
      # Keep it above grpc.drain_timeout{{ if $databaseSecret }} plus grpc.drain_delay{{ end }}.
      terminationGracePeriodSeconds: {{ add (include "tightbeam.drainDelay" .) (include "tightbeam.drainTimeout" .) 10 }}
      securityContext:
        {{- $own := merge (deepCopy (.Values.podSecurityContext | default dict)) (dict "fsGroupChangePolicy" "OnRootMismatch") }}
        {{- include "tightbeam.podSecurityContext" (list .Values (list "runAsUser" "runAsGroup" "fsGroup") $own) | fromJson | toYaml | nindent 8 }}
      {{- range $key, $value := pick .Values "imagePullSecrets" "nodeSelector" "tolerations" "affinity" "topologySpreadConstraints" "priorityClassName" "runtimeClassName" }}
      {{- if $value }}
      {{ $key }}:
        {{- toYaml $value | nindent 8 }}
      {{- end }}
      {{- end }}
      {{- if and $databaseSecret (not .Values.topologySpreadConstraints) }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: tightbeam-controller
          matchLabelKeys: [pod-template-hash]
      {{- end }}
      containers:
        - name: controller
          image: {{ quote .Values.images.controller }}
          imagePullPolicy: {{ .Values.imagePullPolicy }}
          env:
            - {name: TIGHTBEAM_POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
          ports:
            - {name: grpc, containerPort: 9090}
            - {name: metrics, containerPort: 9091}
            {{- if $jobsPort }}
            - {name: jobs, containerPort: {{ $jobsPort }}}
            {{- end }}
            {{- if $hasHttp }}
            - {name: http, containerPort: 8080}
            {{- end }}
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
            failureThreshold: 6
          {{- with .Values.resources }}
          resources:
            {{- toYaml . | nindent 12 }}
          {{- end }}
          securityContext:
            {{- $usual := dict "allowPrivilegeEscalation" false "readOnlyRootFilesystem" true "capabilities" (dict "drop" (list "ALL")) }}
            {{- include "tightbeam.replaceFields" (list $usual .Values.securityContext) | fromJson | toYaml | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - {name: configuration, mountPath: /etc/tightbeam, readOnly: true}
            - {name: history, mountPath: /var/log/tightbeam}
            - {name: run, mountPath: /run/tightbeam}
            {{- if $databaseSecret }}
            - {name: database, mountPath: /run/secrets/database, readOnly: true}
            {{- end }}
            {{- if .Values.token.secretName }}
            - {name: token, mountPath: /run/secrets/token, readOnly: true}
            {{- end }}
            {{- if .Values.tls.secretName }}
            - {name: tls, mountPath: /run/secrets/tls, readOnly: true}
            {{- end }}
            {{- if $httpTlsSecret }}
            - {name: http-tls, mountPath: /run/secrets/http-tls, readOnly: true}
            {{- end }}
            {{- if $signingSecret }}
            - {name: signing, mountPath: /run/secrets/signing, readOnly: true}
            {{- end }}
            {{- if $consoleSecret }}
            - {name: console, mountPath: /run/secrets/console, readOnly: true}
            {{- end }}
            {{- if (.Values.tracing).secretName }}
            - {name: tracing, mountPath: /run/secrets/tracing, readOnly: true}
            {{- end }}
      volumes:
        - name: configuration
          configMap: {name: tightbeam-controller}
        - name: history
          {{- if $databaseSecret }}
          emptyDir: {}
          {{- else }}
          persistentVolumeClaim:
            claimName: {{ .Values.storage.existingClaim | default "tightbeam-history" | quote }}
          {{- end }}
        - name: run
          emptyDir: {medium: Memory, sizeLimit: 1Mi}
        {{- if $databaseSecret }}
        - name: database
          projected:
            sources:
              - secret:
                  name: {{ quote $databaseSecret }}
                  items:
                    - {key: {{ .Values.database.key | default "connection" | quote }}, path: connection}
              {{- with .Values.database.caSecretName }}
              - secret:
                  name: {{ quote . }}
                  items:
                    - {key: {{ $.Values.database.caKey | default "ca.crt" | quote }}, path: ca.crt}
              {{- end }}
        {{- end }}
        {{- if .Values.token.secretName }}
        - name: token
          secret:
            secretName: {{ quote .Values.token.secretName }}
            items:
              - {key: {{ quote .Values.token.key }}, path: token}
        {{- end }}
        {{- if .Values.tls.secretName }}
        - name: tls
          secret:
            secretName: {{ quote .Values.tls.secretName }}
            items:
              - {key: tls.crt, path: tls.crt}
              - {key: tls.key, path: tls.key}
              - {key: {{ quote .Values.tls.caKey }}, path: ca.crt}
              {{- with .Values.tls.clientCaKey }}
              - {key: {{ quote . }}, path: client-ca.crt}
              {{- end }}
        {{- end }}
        {{- with (.Values.tracing).secretName }}
        - name: tracing
          secret: {secretName: {{ quote . }}}
        {{- end }}
        {{- with $httpTlsSecret }}
        - name: http-tls
          secret:
            secretName: {{ quote . }}
            items:
              - {key: tls.crt, path: tls.crt}
              - {key: tls.key, path: tls.key}
        {{- end }}
        {{- with $signingSecret }}
        - name: signing
          secret:
            secretName: {{ quote . }}
            items:
              - {key: signing-key.pem, path: signing-key.pem}
        {{- end }}
        {{- with $consoleSecret }}
        - name: console
          secret:
            secretName: {{ quote . }}
            items:
              - {key: token, path: token}
        {{- end }}
