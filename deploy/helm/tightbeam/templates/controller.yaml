{{- $hasHttp := (.Values.http).enabled }}
{{- $signingSecret := include "tightbeam.signingSecret" . }}
{{- $consoleSecret := include "tightbeam.consoleSecret" . }}
{{- $httpTlsSecret := and $hasHttp (.Values.http).tlsSecretName -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: tightbeam-controller
data:
  tightbeam.conf: |
    {{- include "tightbeam.conf" . | nindent 4 }}
{{- if not .Values.storage.existingClaim }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: tightbeam-history
  {{- if .Values.storage.keep }}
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
spec:
  selector:
    app.kubernetes.io/name: tightbeam-controller
  publishNotReadyAddresses: true # Jobs must still reach a controller that is draining.
  ports:
    - {name: grpc, port: 9090, targetPort: grpc}
    - {name: metrics, port: 9091, targetPort: metrics}
    {{- if $hasHttp }}
    - {name: http, port: 8080, targetPort: http}
    {{- end }}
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
        tightbeam.dev/configuration: {{ include "tightbeam.conf" . | sha256sum | trunc 16 | quote }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      serviceAccountName: tightbeam-controller
      enableServiceLinks: false
      # Keep it above grpc.drain_timeout.
      terminationGracePeriodSeconds: {{ add .Values.drainTimeout 10 }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65534
        runAsGroup: 65534
        fsGroup: 65534
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      {{- range $key, $value := pick .Values "imagePullSecrets" "nodeSelector" "tolerations" "affinity" }}
      {{- if $value }}
      {{ $key }}:
        {{- toYaml $value | nindent 8 }}
      {{- end }}
      {{- end }}
      containers:
        - name: controller
          image: {{ quote .Values.images.controller }}
          imagePullPolicy: {{ .Values.imagePullPolicy }}
          ports:
            - {name: grpc, containerPort: 9090}
            - {name: metrics, containerPort: 9091}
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
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - {name: configuration, mountPath: /etc/tightbeam, readOnly: true}
            - {name: history, mountPath: /var/log/tightbeam}
            - {name: run, mountPath: /run/tightbeam}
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
          persistentVolumeClaim:
            claimName: {{ .Values.storage.existingClaim | default "tightbeam-history" | quote }}
        - name: run
          emptyDir: {medium: Memory, sizeLimit: 1Mi}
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
