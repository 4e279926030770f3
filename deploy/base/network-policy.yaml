# The scheduler runs whatever it is sent, so only these pods may reach it and the workers.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: snnpl
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: snnpl}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: snnpl}
      ports: [{port: 8786}, {port: 8789}]
  egress:
    - to:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: snnpl}
      ports: [{port: 8786}, {port: 8789}]
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
    - ports: [{port: 443}]  # object storage; narrow it to your endpoint's addresses
