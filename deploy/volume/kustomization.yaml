# The same, with the data on a volume that the driver and every worker mount.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../base
  - claim.yaml
configMapGenerator:
  - name: snnpl-settings
    behavior: merge
    literals: [DATA=/data]
generatorOptions:
  disableNameSuffixHash: true
patches:
  - target: {kind: Deployment, name: snnpl-worker}
    patch: |-
      - op: add
        path: /spec/template/spec/volumes/-
        value: {name: data, persistentVolumeClaim: {claimName: snnpl-data}}
      - op: add
        path: /spec/template/spec/containers/0/volumeMounts/-
        value: {name: data, mountPath: /data}
  - target: {kind: CronJob, name: snnpl-run}
    patch: |-
      - op: add
        path: /spec/jobTemplate/spec/template/spec/volumes/-
        value: {name: data, persistentVolumeClaim: {claimName: snnpl-data}}
      - op: add
        path: /spec/jobTemplate/spec/template/spec/containers/0/volumeMounts/-
        value: {name: data, mountPath: /data}
