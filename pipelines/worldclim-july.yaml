# The application in the paper: July mean temperature over the western and central United States.
#
# The raster is not included. From https://www.worldclim.org/data/worldclim21.html download the average
# temperature at 30 seconds (wc2.1_30s_tavg.zip), take out July's file, and run:
#
#     snnpl run pipelines/worldclim-july.yaml --input wc2.1_30s_tavg_07.tif -o worldclim-july
version: 1
input: wc2.1_30s_tavg_07.tif
output: worldclim-july

open:
  bbox: [-125, 30, -100, 50]
  sample: 2_500_000

fit:
  distance: equirectangular
  trend: spline
  trend_size: 500
  neighbors: 10
  pairs_per_obs: 2
  thinning: fixed
  # The paper gives bootstrap standard errors. For those, write `bootstrap`: it simulates 100 fields.
  stderr: blocks

# The paper's estimates are those of this stage's fit, to 90% of the sample: see validation.json.
validate:
  holdout: 0.1
  krige_neighbors: 150

# The paper predicts only the held-out cells. This adds a map of the window at 2.5 minutes.
predict:
  like: worldclim-window.vrt
  krige_neighbors: 150
