apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: snnpl-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 100Gi}
