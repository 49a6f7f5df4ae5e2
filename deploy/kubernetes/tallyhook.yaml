---
# Source: tallyhook/templates/deployments.yaml
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tallyhook-api
  labels:
    app.kubernetes.io/name: tallyhook
    app.kubernetes.io/component: api
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: tallyhook
      app.kubernetes.io/component: api
---
# Source: tallyhook/templates/deployments.yaml
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tallyhook-producer
  labels:
    app.kubernetes.io/name: tallyhook
    app.kubernetes.io/component: producer
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: tallyhook
      app.kubernetes.io/component: producer
---
# Source: tallyhook/templates/deployments.yaml
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tallyhook-scheduler
  labels:
    app.kubernetes.io/name: tallyhook
    app.kubernetes.io/component: scheduler
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: tallyhook
      app.kubernetes.io/component: scheduler
---
# Source: tallyhook/templates/deployments.yaml
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tallyhook-deliverer
  labels:
    app.kubernetes.io/name: tallyhook
    app.kubernetes.io/component: deliverer
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: tallyhook
      app.kubernetes.io/component: deliverer

---
# Source: tallyhook/templates/service.yaml
apiVersion: v1
kind: Service
metadata:
  name: tallyhook
  labels:
    app.kubernetes.io/name: tallyhook
spec:
  type: ClusterIP
  selector:
    app.kubernetes.io/name: tallyhook
    app.kubernetes.io/component: api
  ports:
    - { name: http, port: 80, targetPort: http }

---
# Source: tallyhook/templates/deployments.yaml
apiVersion: apps/v1
kind: Deployment
metadata:
  name: tallyhook-api
  labels:
    app.kubernetes.io/name: tallyhook
    app.kubernetes.io/component: api
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: tallyhook
      app.kubernetes.io/component: api
  template:
    metadata:
      labels:
        app.kubernetes.io/component: api
        app.kubernetes.io/name: tallyhook
      annotations:
        prometheus.io/port: "9470"
        prometheus.io/scrape: "true"
    spec:
      terminationGracePeriodSeconds: 40
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: tallyhook
              app.kubernetes.io/component: api
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: tallyhook
              app.kubernetes.io/component: api
      volumes:
        - name: authorities
          secret: { secretName: "tallyhook-ca", optional: true }
      containers:
        - name: api
          image: "tallyhook:0.1.0"
          imagePullPolicy: IfNotPresent
          args: [api]
          env:
            - name: TALLYHOOK_SHUTDOWN_DELAY
              value: 8s
          envFrom:
            - secretRef: { name: "tallyhook" }
          volumeMounts:
            - { name: authorities, mountPath: /etc/tallyhook, readOnly: true }
          ports:
            - { name: http, containerPort: 8470 }
            - { name: metrics, containerPort: 9470 }
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: "/readyz?exclude=publisher", port: metrics }
            periodSeconds: 5
            timeoutSeconds: 2
          resources:
            limits:
              memory: 1024Mi
            requests:
              cpu: 100m
              memory: 128Mi
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
---
# Source: tallyhook/templates/deployments.yaml
apiVersion: apps/v1
kind: Deployment
metadata:
  name: tallyhook-producer
  labels:
    app.kubernetes.io/name: tallyhook
    app.kubernetes.io/component: producer
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: tallyhook
      app.kubernetes.io/component: producer
  template:
    metadata:
      labels:
        app.kubernetes.io/component: producer
        app.kubernetes.io/name: tallyhook
      annotations:
        prometheus.io/port: "9470"
        prometheus.io/scrape: "true"
    spec:
      terminationGracePeriodSeconds: 40
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: tallyhook
              app.kubernetes.io/component: producer
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: tallyhook
              app.kubernetes.io/component: producer
      volumes:
        - name: authorities
          secret: { secretName: "tallyhook-ca", optional: true }
      containers:
        - name: producer
          image: "tallyhook:0.1.0"
          imagePullPolicy: IfNotPresent
          args: [producer]
          envFrom:
            - secretRef: { name: "tallyhook" }
          volumeMounts:
            - { name: authorities, mountPath: /etc/tallyhook, readOnly: true }
          ports:
            - { name: metrics, containerPort: 9470 }
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: "/readyz", port: metrics }
            periodSeconds: 5
            timeoutSeconds: 2
          resources:
            limits:
              memory: 2756Mi
            requests:
              cpu: 250m
              memory: 128Mi
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
---
# Source: tallyhook/templates/deployments.yaml
apiVersion: apps/v1
kind: Deployment
metadata:
  name: tallyhook-scheduler
  labels:
    app.kubernetes.io/name: tallyhook
    app.kubernetes.io/component: scheduler
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: tallyhook
      app.kubernetes.io/component: scheduler
  template:
    metadata:
      labels:
        app.kubernetes.io/component: scheduler
        app.kubernetes.io/name: tallyhook
      annotations:
        prometheus.io/port: "9470"
        prometheus.io/scrape: "true"
    spec:
      terminationGracePeriodSeconds: 40
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: tallyhook
              app.kubernetes.io/component: scheduler
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: tallyhook
              app.kubernetes.io/component: scheduler
      volumes:
        - name: authorities
          secret: { secretName: "tallyhook-ca", optional: true }
      containers:
        - name: scheduler
          image: "tallyhook:0.1.0"
          imagePullPolicy: IfNotPresent
          args: [scheduler]
          envFrom:
            - secretRef: { name: "tallyhook" }
          volumeMounts:
            - { name: authorities, mountPath: /etc/tallyhook, readOnly: true }
          ports:
            - { name: metrics, containerPort: 9470 }
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: "/readyz", port: metrics }
            periodSeconds: 5
            timeoutSeconds: 2
          resources:
            limits:
              memory: 512Mi
            requests:
              cpu: 50m
              memory: 128Mi
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
---
# Source: tallyhook/templates/deployments.yaml
apiVersion: apps/v1
kind: Deployment
metadata:
  name: tallyhook-deliverer
  labels:
    app.kubernetes.io/name: tallyhook
    app.kubernetes.io/component: deliverer
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: tallyhook
      app.kubernetes.io/component: deliverer
  template:
    metadata:
      labels:
        app.kubernetes.io/component: deliverer
        app.kubernetes.io/name: tallyhook
      annotations:
        prometheus.io/port: "9470"
        prometheus.io/scrape: "true"
    spec:
      terminationGracePeriodSeconds: 330
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: tallyhook
              app.kubernetes.io/component: deliverer
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: tallyhook
              app.kubernetes.io/component: deliverer
      volumes:
        - name: authorities
          secret: { secretName: "tallyhook-ca", optional: true }
      containers:
        - name: deliverer
          image: "tallyhook:0.1.0"
          imagePullPolicy: IfNotPresent
          args: [deliverer]
          envFrom:
            - secretRef: { name: "tallyhook" }
          volumeMounts:
            - { name: authorities, mountPath: /etc/tallyhook, readOnly: true }
          ports:
            - { name: metrics, containerPort: 9470 }
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: "/readyz", port: metrics }
            periodSeconds: 5
            timeoutSeconds: 2
          resources:
            limits:
              memory: 1792Mi
            requests:
              cpu: 500m
              memory: 128Mi
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
---
# Source: tallyhook/templates/autoscaler.yaml
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: tallyhook-deliverer
  labels:
    app.kubernetes.io/name: tallyhook
spec:
  scaleTargetRef:
    apiVersion: apps/v1
    kind: Deployment
    name: tallyhook-deliverer
  minReplicas: 2
  maxReplicas: 20
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: { type: Utilization, averageUtilization: 70 }
