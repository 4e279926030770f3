# One analysis for each file of the year that last month is in, so January's run takes December.
# Those that an earlier run finished are skipped.
version: 1
input: ${DATA}/in/tavg-${date-1m:%Y}*.tif
output: ${DATA}/out/${date-1m:%Y}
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
