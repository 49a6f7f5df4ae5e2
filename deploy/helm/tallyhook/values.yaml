# docs/kubernetes.md shows these in use.

# `roles` runs api, producer, scheduler and deliverer apart. `serve` runs all four in each pod.
mode: roles

image:
  # Where you pushed the image that deploy/Dockerfile builds.
  repository: tallyhook
  # The chart's appVersion, if empty.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# A Secret that you make, with keys like TALLYHOOK_MASTER_KEY. Each role gets only the keys that it uses.
secret:
  name: tallyhook
  # Give every key to every role instead, for a Secret that holds the other settings too.
  shareAll: false

# An optional Secret of certificates, mounted in every pod at /etc/tallyhook, for the …_CA_FILE settings.
authoritiesSecret: tallyhook-ca

# The settings of docs/settings.md that are not secret, without TALLYHOOK_, like `PUBLIC_URL: https://hooks.example.com`.
settings: {}

# More variables for every pod, as in a container's `env`. Each role has an `env` of its own too.
env: []

podAnnotations:
  prometheus.io/scrape: "true"
  prometheus.io/port: "9470"
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}
# The node labels over whose values each role's pods are spread, where there is room.
spreadOver: [kubernetes.io/hostname, topology.kubernetes.io/zone]

# Unless you set resources.limits.memory, it is worked out from the settings that bound what the role holds.
roles:
  api:
    replicas: 2
    env: []
    resources:
      requests: { cpu: 100m, memory: 128Mi }
  # One consumes, and the other stands by.
  producer:
    replicas: 2
    env: []
    resources:
      requests: { cpu: 250m, memory: 128Mi }
  scheduler:
    replicas: 2
    env: []
    resources:
      requests: { cpu: 50m, memory: 128Mi }
  deliverer:
    replicas: 2
    env: []
    resources:
      requests: { cpu: 500m, memory: 128Mi }
  serve:
    replicas: 2
    env: []
    resources:
      requests: { cpu: 500m, memory: 256Mi }

service:
  type: ClusterIP
  port: 80
  annotations: {}

ingress:
  enabled: false
  # Also gives PUBLIC_URL, unless that is set.
  host: ""
  className: ""
  annotations: {}
  tlsSecret: ""

# Of deliverers, or of `serve`, by processor time. A backlog is no reason to add pods: it mostly waits for its endpoint.
autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 20
  cpuPercent: 70

# These two need the Prometheus Operator. `labels` are those by which your Prometheus selects them.
serviceMonitor:
  enabled: false
  interval: 15s
  labels: {}
alerts:
  enabled: false
  labels: {}

# A ConfigMap, with the label that Grafana's sidecar looks for.
dashboards:
  enabled: false
  labels:
    grafana_dashboard: "1"

# Keeps the pods that call endpoints (deliverer and api, or serve) from private addresses, except ALLOW_NETWORKS.
networkPolicy:
  enabled: false
  # Required: egress rules for RabbitMQ, Redis, and any PostgreSQL, mail server, proxy or trace collector.
  servers: []
  dns:
    - namespaceSelector:
        matchLabels: { kubernetes.io/metadata.name: kube-system }
