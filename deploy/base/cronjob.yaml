apiVersion: batch/v1
kind: CronJob
metadata:
  name: snnpl-run
spec:
  schedule: "0 3 5 * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid  # for scheduled runs; one that is started by hand meets the output's lock
  startingDeadlineSeconds: 86400
  successfulJobsHistoryLimit: 3
  failedJobsHistoryLimit: 3
  jobTemplate:
    spec:
      backoffLimit: 3  # each retry goes on from what is done
      activeDeadlineSeconds: 43200
      podFailurePolicy:
        rules:
          - action: Ignore  # an eviction does not use up a retry
            onPodConditions: [{type: DisruptionTarget, status: "True"}]
          - action: FailJob  # bad input will not mend itself
            onExitCodes: {containerName: driver, operator: In, values: [2]}
      template:
        metadata:
          labels: {app.kubernetes.io/component: driver}
        spec:
          restartPolicy: Never
          terminationGracePeriodSeconds: 60
          automountServiceAccountToken: false
          enableServiceLinks: false
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            runAsGroup: 10001
            fsGroup: 10001
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: driver
              image: snnpl-dask
              command: [snnpl, run]
              args:
                - /etc/snnpl/pipeline/pipeline.yaml
                - --scheduler=tls://snnpl-scheduler:8786
                - --json
              envFrom:
                - configMapRef: {name: snnpl-settings}
                - secretRef: {name: snnpl-s3, optional: true}
              resources:
                requests: {cpu: 500m, memory: 1Gi}
                limits: {cpu: "1", memory: 1Gi}
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
              volumeMounts:
                - {name: scratch, mountPath: /tmp}
                - {name: tls, mountPath: /etc/snnpl/tls, readOnly: true}
                - {name: pipeline, mountPath: /etc/snnpl/pipeline, readOnly: true}
          volumes:
            - name: scratch
              emptyDir: {sizeLimit: 20Gi}
            - name: tls
              secret: {secretName: snnpl-tls, defaultMode: 288}  # 0440
            - name: pipeline
              configMap: {name: snnpl-pipeline}
