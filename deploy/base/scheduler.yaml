apiVersion: apps/v1
kind: Deployment
metadata:
  name: snnpl-scheduler
spec:
  replicas: 1
  strategy: {type: Recreate}  # two schedulers would split the workers
  selector:
    matchLabels: {app.kubernetes.io/component: scheduler}
  template:
    metadata:
      labels: {app.kubernetes.io/component: scheduler}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: scheduler
          image: snnpl-dask
          command: [dask, scheduler]
          args:
            - --host=$(POD_IP)
            - --port=8786
            - --protocol=tls
            - --no-dashboard
            - --dashboard-address=$(POD_IP):8787
          ports:
            - {name: dask, containerPort: 8786}
            - {name: health, containerPort: 8787}
          startupProbe:
            httpGet: {path: /health, port: health}
            periodSeconds: 2
            failureThreshold: 90
          readinessProbe:
            httpGet: {path: /health, port: health}
            timeoutSeconds: 10
            failureThreshold: 30
          livenessProbe:  # patient: a large graph or a compilation keeps the process from answering
            httpGet: {path: /health, port: health}
            periodSeconds: 30
            timeoutSeconds: 10
            failureThreshold: 10
          env:
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
          envFrom:
            - configMapRef: {name: snnpl-settings}
          resources:
            requests: {cpu: 250m, memory: 1Gi}
            limits: {cpu: "1", memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: scratch, mountPath: /tmp}
            - {name: tls, mountPath: /etc/snnpl/tls, readOnly: true}
      volumes:
        - name: scratch
          emptyDir: {sizeLimit: 1Gi}
        - name: tls
          secret: {secretName: snnpl-tls, defaultMode: 288}  # 0440
---
apiVersion: v1
kind: Service
metadata:
  name: snnpl-scheduler
spec:
  type: ClusterIP
  selector: {app.kubernetes.io/component: scheduler}
  ports:
    - {name: dask, port: 8786, targetPort: dask}
