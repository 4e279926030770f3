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
            - --host=[$(POD_IP)]  # IPv6 needs the brackets, and IPv4 allows them
            - --port=8786
            - --protocol=tls
            - --no-dashboard
            - --dashboard-address=127.0.0.1:8787  # Dask takes no IPv6 address here, so the probes run in the pod
          ports:
            - {name: dask, containerPort: 8786}
          startupProbe:
            exec: &health
              command:
                - python
                - -Sc
                - >-
                  import http.client, sys; link = http.client.HTTPConnection(sys.argv[1]);
                  link.request("GET", "/health"); sys.exit(link.getresponse().status != 200)
                - 127.0.0.1:8787
            periodSeconds: 2
            timeoutSeconds: 10
            failureThreshold: 90
          readinessProbe:
            exec: *health
            timeoutSeconds: 10
            failureThreshold: 30
          livenessProbe:  # patient: a large graph or a compilation keeps the process from answering
            exec: *health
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
