"""Has Kubernetes Jobs wait for clean electricity. Its interface is the label and the annotations, and not Python."""
