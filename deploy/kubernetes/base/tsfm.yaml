apiVersion: apps/v1
kind: Deployment
metadata:
  name: lowtide-tsfm
spec:
  selector:
    matchLabels: { app.kubernetes.io/component: tsfm }
  template:
    metadata:
      labels: { app.kubernetes.io/component: tsfm }
    spec:
      containers:
        - name: lowtide
          image: lowtide/tsfm
          args: [serve, tsfm]
          env:
            - name: LOWTIDE_COMPUTE__THREADS
              value: "1"
            - name: LOWTIDE_SECURITY__WRITE_TOKENS
              valueFrom: { secretKeyRef: { name: lowtide, key: service-token } }
          resources:
            requests: { cpu: "500m", memory: 512Mi }
            limits: { cpu: "1", memory: 1Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: lowtide-tsfm
spec:
  clusterIP: None # Headless, so that the gateway sees each replica and balances per call.
  selector: { app.kubernetes.io/component: tsfm }
  ports:
    - { name: grpc, port: 50050, appProtocol: grpc }
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: lowtide-tsfm
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: lowtide-tsfm }
  minReplicas: 2
  maxReplicas: 8
  metrics:
    - type: Resource
      resource: { name: cpu, target: { type: Utilization, averageUtilization: 70 } }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: lowtide-tsfm
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/component: tsfm }
