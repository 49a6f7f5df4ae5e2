{{- if .Values.serviceMonitor.enabled }}
apiVersion: v1
kind: Service
metadata:
  name: {{ include "tallyhook.name" . }}-metrics
  labels:
    {{- include "tallyhook.label" . | nindent 4 }}
    app.kubernetes.io/component: metrics
spec:
  clusterIP: None
  {{- /* An unready pod's metrics say why it is. */}}
  publishNotReadyAddresses: true
  selector:
    {{- include "tallyhook.label" . | nindent 4 }}
  ports:
    - { name: metrics, port: 9470, targetPort: metrics }
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "tallyhook.name" . }}
  labels:
    {{- merge (include "tallyhook.label" . | fromYaml) .Values.serviceMonitor.labels | toYaml | nindent 4 }}
spec:
  selector:
    matchLabels:
      {{- include "tallyhook.selector" (list . "metrics") | nindent 6 }}
  endpoints:
    - port: metrics
      interval: {{ .Values.serviceMonitor.interval }}
      {{- /* The same labels as deploy/prometheus/prometheus.yml gives. */}}
      relabelings:
        - { action: replace, targetLabel: job, replacement: tallyhook }
        - { action: replace, targetLabel: role, sourceLabels: [__meta_kubernetes_pod_label_app_kubernetes_io_component] }
{{- end }}
