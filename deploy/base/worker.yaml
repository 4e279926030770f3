apiVersion: apps/v1
kind: Deployment
metadata:
  name: snnpl-worker
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/component: worker}
  template:
    metadata:
      labels: {app.kubernetes.io/component: worker}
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
        - name: worker
          image: snnpl-dask
          command: [dask, worker]
          args:
            - tls://snnpl-scheduler:8786
            - --host=[$(POD_IP)]  # IPv6 needs the brackets, and IPv4 allows them
            - --worker-port=8789
            - --protocol=tls
            - --nthreads=1
            - --memory-limit=$(MEMORY_LIMIT)
            - --no-nanny  # Kubernetes restarts it
            - --no-dashboard
            - --dashboard-address=127.0.0.1:8788  # Dask takes no IPv6 address here, so the probes run in the pod
          ports:
            - {name: dask, containerPort: 8789}
          startupProbe:
            exec: &health
              command:
                - python
                - -Sc
                - >-
                  import http.client, sys; link = http.client.HTTPConnection(sys.argv[1]);
                  link.request("GET", "/health"); sys.exit(link.getresponse().status != 200)
                - 127.0.0.1:8788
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
            - name: MEMORY_LIMIT
              valueFrom: {resourceFieldRef: {resource: limits.memory}}
          envFrom:
            - configMapRef: {name: snnpl-settings}
            - secretRef: {name: snnpl-s3, optional: true}
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {cpu: "1", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: scratch, mountPath: /tmp}
            - {name: tls, mountPath: /etc/snnpl/tls, readOnly: true}
      volumes:
        - name: scratch
          emptyDir: {sizeLimit: 20Gi}
        - name: tls
          secret: {secretName: snnpl-tls, defaultMode: 288}  # 0440
