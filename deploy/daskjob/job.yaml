# The operator names the scheduler's Service after the job: snnpl-scheduler. It copies these labels to the pods.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: snnpl
  labels: {app.kubernetes.io/name: snnpl}
spec:
  cluster:
    spec:
      worker:
        replicas: 2
      scheduler:
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: snnpl
            dask.org/component: scheduler
          ports:
            - {name: dask, port: 8786, targetPort: dask}
