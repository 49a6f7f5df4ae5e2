apiVersion: v1
kind: Service
metadata:
  name: {{ include "tallyhook.name" . }}
  labels:
    {{- include "tallyhook.label" . | nindent 4 }}
  {{- with .Values.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  selector:
    {{- include "tallyhook.selector" (list . (include "tallyhook.playing" (list . "api"))) | nindent 4 }}
  ports:
    - { name: http, port: {{ .Values.service.port }}, targetPort: http }
