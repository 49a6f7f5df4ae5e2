{{- range $role := ternary (list "serve") (list "api" "producer" "scheduler" "deliverer") (eq .Values.mode "serve") }}
{{- $own := get $.Values.roles $role }}
{{- $selector := include "tallyhook.selector" (list $ $role) }}
{{- $serves := has $role (list "api" "serve") }}
{{- $delivers := has $role (list "deliverer" "serve") }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "tallyhook.name" $ }}-{{ $role }}
  labels:
    {{- $selector | nindent 4 }}
spec:
  {{- if not (and $delivers $.Values.autoscaling.enabled) }}
  replicas: {{ $own.replicas }}
  {{- else }}
  {{- include "tallyhook.runningReplicas" (list $ $role) }}
  {{- end }}
  selector:
    matchLabels:
      {{- $selector | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (fromYaml $selector) $.Values.podLabels | toYaml | nindent 8 }}
      {{- with $.Values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      {{- /* Longer than the longest request timeout, so that stopping repeats nothing. */}}
      terminationGracePeriodSeconds: {{ ternary 330 40 $delivers }}
      automountServiceAccountToken: false
      {{- /* They would add TALLYHOOK_PORT and its kin, which look like settings. */}}
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      {{- range $field, $value := dict "imagePullSecrets" $.Values.image.pullSecrets "nodeSelector" $.Values.nodeSelector "tolerations" $.Values.tolerations "affinity" $.Values.affinity }}
      {{- with $value }}
      {{ $field }}:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- end }}
      {{- with $.Values.spreadOver }}
      topologySpreadConstraints:
        {{- range . }}
        - topologyKey: {{ . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- $selector | nindent 14 }}
        {{- end }}
      {{- end }}
      volumes:
        - name: authorities
          secret: { secretName: {{ quote $.Values.authoritiesSecret }}, optional: true }
      containers:
        - name: {{ $role }}
          image: {{ printf "%s:%s" $.Values.image.repository ($.Values.image.tag | default $.Chart.AppVersion) | quote }}
          imagePullPolicy: {{ $.Values.image.pullPolicy }}
          args: [{{ $role }}]
          {{- with include "tallyhook.env" (list $ $role) }}
          env:
            {{- . | nindent 12 }}
          {{- end }}
          {{- if $.Values.secret.shareAll }}
          envFrom:
            - secretRef: { name: {{ quote $.Values.secret.name }} }
          {{- end }}
          volumeMounts:
            - { name: authorities, mountPath: /etc/tallyhook, readOnly: true }
          ports:
            {{- if $serves }}
            - { name: http, containerPort: 8470 }
            {{- end }}
            - { name: metrics, containerPort: 9470 }
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
            timeoutSeconds: 5
          readinessProbe:
            {{- /* Without RabbitMQ only publishing fails. The console, the feed and the rest go on. */}}
            {{- $query := get (dict "api" "?exclude=publisher" "serve" "?exclude=publisher&exclude=events&exclude=bindings&exclude=jobs") $role }}
            httpGet: { path: "/readyz{{ $query }}", port: metrics }
            periodSeconds: 5
            timeoutSeconds: 2
          resources:
            {{- $limits := dict "limits" (dict "memory" (include "tallyhook.memoryLimit" (list $ $role))) }}
            {{- mergeOverwrite $limits ($own.resources | default dict) | toYaml | nindent 12 }}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "tallyhook.name" $ }}-{{ $role }}
  labels:
    {{- $selector | nindent 4 }}
spec:
  maxUnavailable: 1
  {{- /* While a server is away every pod is unready, which must not hold up a node's drain. */}}
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- $selector | nindent 6 }}
{{- end }}
