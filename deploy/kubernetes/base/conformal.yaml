apiVersion: apps/v1
kind: Deployment
metadata:
  name: lowtide-conformal
spec:
  selector:
    matchLabels: { app.kubernetes.io/component: conformal }
  template:
    metadata:
      labels: { app.kubernetes.io/component: conformal }
    spec:
      containers:
        - name: lowtide
          image: lowtide/conformal
          args: [serve, conformal]
          env:
            - name: LOWTIDE_DB
              valueFrom: { secretKeyRef: { name: lowtide, key: database-url } }
            - name: LOWTIDE_SECURITY__WRITE_TOKENS
              valueFrom: { secretKeyRef: { name: lowtide, key: service-token } }
          resources:
            requests: { cpu: "250m", memory: 256Mi }
            limits: { cpu: "1", memory: 1Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: lowtide-conformal
spec:
  clusterIP: None # Headless, so that the gateway sees each replica and balances per call.
  selector: { app.kubernetes.io/component: conformal }
  ports:
    - { name: grpc, port: 50050, appProtocol: grpc }
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: lowtide-conformal
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: lowtide-conformal }
  minReplicas: 2
  maxReplicas: 6
  metrics:
    - type: Resource
      resource: { name: cpu, target: { type: Utilization, averageUtilization: 70 } }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: lowtide-conformal
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/component: conformal }
