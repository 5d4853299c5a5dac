apiVersion: apps/v1
kind: Deployment
metadata:
  name: lowtide-jobs
spec:
  replicas: 2 # Both act. Each write is conditional, so they need no leader.
  selector:
    matchLabels: { app.kubernetes.io/name: lowtide-jobs }
  template:
    metadata:
      labels: { app.kubernetes.io/name: lowtide-jobs }
    spec:
      serviceAccountName: lowtide-jobs
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: controller
          image: lowtide/kubernetes
          args: [--gateway=http://lowtide-gateway, --host=0.0.0.0, --certificates=/etc/tls]
          env:
            - name: LOWTIDE_TOKEN
              valueFrom: { secretKeyRef: { name: lowtide-jobs, key: token } }
          ports:
            - { name: webhook, containerPort: 8443 }
          readinessProbe:
            httpGet: { port: webhook, scheme: HTTPS }
            timeoutSeconds: 5
          livenessProbe:
            httpGet: { port: webhook, scheme: HTTPS }
            timeoutSeconds: 5
            failureThreshold: 12
          resources:
            requests: { cpu: 50m, memory: 192Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: tls, mountPath: /etc/tls, readOnly: true }
      volumes:
        - { name: tls, secret: { secretName: lowtide-jobs-tls } }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: lowtide-jobs
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: lowtide-jobs }
