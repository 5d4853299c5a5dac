# Fill in a copy and apply it first, or create the same keys with your secret manager.
# It is in no kustomization, so that an empty or known token can never be deployed by accident.
apiVersion: v1
kind: Secret
metadata:
  name: lowtide
stringData:
  database-url: "" # postgresql://USER:PASSWORD@HOST/NAME
  write-tokens: "" # Callers' tokens, separated by commas.
  read-tokens: ""
  service-token: "" # What the gateway shows to the other four.
