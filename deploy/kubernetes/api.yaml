apiVersion: apps/v1
kind: Deployment
metadata:
  name: tallyhook-api
spec:
  replicas: 2
  selector:
    matchLabels: &labels { app.kubernetes.io/name: tallyhook, app.kubernetes.io/component: api }
  template:
    metadata:
      labels: *labels
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "9470" }
    spec:
      terminationGracePeriodSeconds: 40
      automountServiceAccountToken: false
      enableServiceLinks: false
      volumes:
        - { name: authorities, secret: { secretName: tallyhook-ca, optional: true } }
      containers:
        - name: api
          image: tallyhook
          args: [api]
          env:
            # It goes on serving while it is taken out of the Service.
            - { name: TALLYHOOK_SHUTDOWN_DELAY, value: 8s }
          envFrom:
            - secretRef: { name: tallyhook }
          volumeMounts:
            - { name: authorities, mountPath: /etc/tallyhook, readOnly: true }
          ports:
            - { name: http, containerPort: 8470 }
            - { name: metrics, containerPort: 9470 }
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
          readinessProbe:
            # Without RabbitMQ only publishing fails. The console, the feed and the rest go on.
            httpGet: { path: "/readyz?exclude=publisher", port: metrics }
            periodSeconds: 5
            timeoutSeconds: 2
          resources:
            requests: { cpu: 100m, memory: 128Mi }
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
---
apiVersion: v1
kind: Service
metadata:
  name: tallyhook
spec:
  selector: { app.kubernetes.io/name: tallyhook, app.kubernetes.io/component: api }
  ports:
    - { name: http, port: 80, targetPort: http }
