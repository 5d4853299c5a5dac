# A pod that waits for its GPU uses little CPU, so it scales on its queue. docs/operations.md has the adapter's rule.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: lowtide-tsfm
spec:
  metrics:
    - type: Pods
      pods:
        metric: { name: lowtide_queued_items }
        target: { type: AverageValue, averageValue: "48" }
