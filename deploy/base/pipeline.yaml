# One analysis for each of this year's files. Those that an earlier run finished are skipped.
version: 1
input: ${DATA}/in/tavg-${date:%Y}*.tif
output: ${DATA}/out/${date:%Y}
fit:
  trend: linear
  stderr: blocks
validate:
  holdout: 0.1
  krige_neighbors: 30
predict:
  fill: true
  krige_neighbors: 30
report:
  title: Monthly temperature
