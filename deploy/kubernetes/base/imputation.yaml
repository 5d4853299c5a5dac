apiVersion: apps/v1
kind: Deployment
metadata:
  name: lowtide-imputation
spec:
  selector:
    matchLabels: { app.kubernetes.io/component: imputation }
  template:
    metadata:
      labels: { app.kubernetes.io/component: imputation }
    spec:
      containers:
        - name: lowtide
          image: lowtide/imputation
          args: [serve, imputation]
          env:
            - name: LOWTIDE_COMPUTE__THREADS
              value: "1"
            - name: LOWTIDE_SECURITY__WRITE_TOKENS
              valueFrom: { secretKeyRef: { name: lowtide, key: service-token } }
          resources:
            requests: { cpu: "250m", memory: 256Mi }
            limits: { cpu: "1", memory: 1Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: lowtide-imputation
spec:
  clusterIP: None # Headless, so that the gateway sees each replica and balances per call.
  selector: { app.kubernetes.io/component: imputation }
  ports:
    - { name: grpc, port: 50050, appProtocol: grpc }
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: lowtide-imputation
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: lowtide-imputation }
  minReplicas: 2
  maxReplicas: 6
  metrics:
    - type: Resource
      resource: { name: cpu, target: { type: Utilization, averageUtilization: 70 } }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: lowtide-imputation
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/component: imputation }
