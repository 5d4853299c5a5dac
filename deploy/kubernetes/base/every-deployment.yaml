# Merged into each of the five deployments.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: any
spec:
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  minReadySeconds: 75 # A connection's age: by then the gateway has found a new pod, and the next old one may go.
  template:
    metadata:
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "9090" }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 35
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: lowtide
          env:
            - { name: LOWTIDE_CONFIG, value: /etc/lowtide/lowtide.toml }
          ports:
            - { name: grpc, containerPort: 50050 }
            - { name: probes, containerPort: 50051 }
            - { name: metrics, containerPort: 9090 }
          startupProbe:
            grpc: { port: 50051, service: ready }
            periodSeconds: 2
            timeoutSeconds: 3
            failureThreshold: 300
          readinessProbe:
            grpc: { port: 50051, service: ready }
            periodSeconds: 3
            timeoutSeconds: 3
          livenessProbe:
            grpc: { port: 50051, service: live }
            timeoutSeconds: 5
            failureThreshold: 6
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/lowtide, readOnly: true }
            - { name: scratch, mountPath: /tmp }
      volumes:
        - { name: config, configMap: { name: lowtide } }
        - { name: scratch, emptyDir: {} }
