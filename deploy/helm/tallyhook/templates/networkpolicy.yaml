{{- if .Values.networkPolicy.enabled }}
{{- if not .Values.networkPolicy.servers }}
{{- fail "networkPolicy.servers is required with networkPolicy.enabled, or the pods could not reach RabbitMQ and Redis" }}
{{- end }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "tallyhook.name" . }}
  labels:
    {{- include "tallyhook.label" . | nindent 4 }}
spec:
  podSelector:
    matchLabels:
      {{- include "tallyhook.label" . | nindent 6 }}
    matchExpressions:
      {{- /* The api calls endpoints too, to check and test them. */}}
      - { key: app.kubernetes.io/component, operator: In, values: [deliverer, api, serve] }
  policyTypes: [Egress]
  egress:
    - to:
        {{- toYaml .Values.networkPolicy.dns | nindent 8 }}
      ports:
        - { port: 53, protocol: UDP }
        - { port: 53, protocol: TCP }
    - to:
        - ipBlock:
            cidr: 0.0.0.0/0
            except: [0.0.0.0/8, 10.0.0.0/8, 100.64.0.0/10, 127.0.0.0/8, 169.254.0.0/16, 172.16.0.0/12, 192.0.0.0/24, 192.168.0.0/16, 198.18.0.0/15, 224.0.0.0/3]
        - ipBlock: { cidr: "2000::/3" }
        {{- range include "tallyhook.setting" (.Values.settings.ALLOW_NETWORKS | default "") | nospace | splitList "," | compact }}
        - ipBlock: { cidr: "{{ . }}{{ if not (contains "/" .) }}/{{ ternary 128 32 (contains ":" .) }}{{ end }}" }
        {{- end }}
    {{- toYaml .Values.networkPolicy.servers | nindent 4 }}
{{- end }}
