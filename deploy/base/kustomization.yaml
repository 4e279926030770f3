# A monthly run against a standing Dask cluster, with the data on S3. See docs/operations.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - cronjob.yaml
  - network-policy.yaml
  - scheduler.yaml
  - worker.yaml
images:
  - name: snnpl-dask
    newName: registry.example.com/snnpl-dask
    newTag: 0.2.0
labels:
  - pairs:
      app.kubernetes.io/name: snnpl
    includeSelectors: true
configMapGenerator:
  - name: snnpl-pipeline
    files: [pipeline.yaml]
  - name: snnpl-settings
    envs: [settings.env]
generatorOptions:
  disableNameSuffixHash: true  # Kustomize cannot follow a changed name into a DaskJob
