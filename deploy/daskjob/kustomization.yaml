# One run on a cluster that the Dask operator starts and removes. A DaskJob has no schedule and no retry.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../base
  - job.yaml
# The three pods are those of the base, whose own workloads are then left out.
replacements:
  - source: {kind: CronJob, name: snnpl-run, fieldPath: spec.jobTemplate.spec.template.spec}
    targets:
      - {select: {kind: DaskJob}, fieldPaths: [spec.job.spec], options: {create: true}}
  - source: {kind: Deployment, name: snnpl-scheduler, fieldPath: spec.template.spec}
    targets:
      - {select: {kind: DaskJob}, fieldPaths: [spec.cluster.spec.scheduler.spec], options: {create: true}}
  - source: {kind: Deployment, name: snnpl-worker, fieldPath: spec.template.spec}
    targets:
      - {select: {kind: DaskJob}, fieldPaths: [spec.cluster.spec.worker.spec], options: {create: true}}
patches:
  - target: {kind: CronJob|Deployment|Service}
    patch: |-
      apiVersion: v1
      kind: Any
      metadata:
        name: any
        annotations: {config.kubernetes.io/local-config: "true"}
