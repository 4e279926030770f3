# From the top of the repository: docker build -f deploy/Dockerfile -t snnpl-dask:0.2.0 .
FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY LICENSE README.md constraints.txt pyproject.toml ./
COPY snnpl_dask snnpl_dask
RUN python -m venv /opt/snnpl \
    && /opt/snnpl/bin/pip install --no-cache-dir --constraint constraints.txt '.[all]'

FROM python:3.11-slim-bookworm
# Rasterio's GDAL links to the system's expat. Debian keeps only the newest version, so it is not pinned.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --no-log-init --home-dir /tmp snnpl
COPY --from=build /opt/snnpl /opt/snnpl
# The kernels are compiled for a generic processor, and for one with AVX2 where the architecture has that.
# A node loads the fastest that it can run, so no pod compiles.
# Whatever else is written goes under /tmp, so the root can be read-only.
ENV PATH=/opt/snnpl/bin:$PATH \
    HOME=/tmp \
    MPLCONFIGDIR=/tmp/matplotlib \
    NUMBA_CACHE_DIR=/opt/kernels
RUN snnpl compile --portable && rm -rf /tmp/.cache /tmp/matplotlib
USER 10001:10001
WORKDIR /tmp
ENTRYPOINT ["snnpl"]
