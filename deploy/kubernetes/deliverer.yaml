apiVersion: apps/v1
kind: Deployment
metadata:
  name: tallyhook-deliverer
spec:
  selector:
    matchLabels: &labels { app.kubernetes.io/name: tallyhook, app.kubernetes.io/component: deliverer }
  template:
    metadata:
      labels: *labels
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "9470" }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # Longer than the longest request timeout, so that stopping repeats nothing.
      terminationGracePeriodSeconds: 330
      volumes:
        - { name: authorities, secret: { secretName: tallyhook-ca, optional: true } }
      containers:
        - name: deliverer
          image: tallyhook
          args: [deliverer]
          envFrom:
            - secretRef: { name: tallyhook }
          volumeMounts:
            - { name: authorities, mountPath: /etc/tallyhook, readOnly: true }
          ports:
            - { name: metrics, containerPort: 9470 }
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
          readinessProbe:
            httpGet: { path: /readyz, port: metrics }
            periodSeconds: 5
            timeoutSeconds: 2
          resources:
            requests: { cpu: 500m, memory: 128Mi }
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
---
# By processor time. A backlog is no reason to add deliverers: it mostly waits for its endpoint.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: tallyhook-deliverer
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: tallyhook-deliverer }
  minReplicas: 2
  maxReplicas: 20
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: { type: Utilization, averageUtilization: 70 }
