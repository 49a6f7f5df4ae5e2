# One consumes, and the other stands by.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: tallyhook-producer
spec:
  replicas: 2
  selector:
    matchLabels: &labels { app.kubernetes.io/name: tallyhook, app.kubernetes.io/component: producer }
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
        - name: producer
          image: tallyhook
          args: [producer]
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
            requests: { cpu: 250m, memory: 128Mi }
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
