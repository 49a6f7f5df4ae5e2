apiVersion: apps/v1
kind: Deployment
metadata:
  name: tallyhook-scheduler
spec:
  replicas: 2
  selector:
    matchLabels: &labels { app.kubernetes.io/name: tallyhook, app.kubernetes.io/component: scheduler }
  template:
    metadata:
      labels: *labels
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "9470" }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      volumes:
        - { name: authorities, secret: { secretName: tallyhook-ca, optional: true } }
      containers:
        - name: scheduler
          image: tallyhook
          args: [scheduler]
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
            requests: { cpu: 50m, memory: 128Mi }
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
