# From the repository's root:
#   docker build -f docker/Dockerfile -t dolfinx-riesz .
#   docker run --rm --shm-size 1g --user "$(id -u):$(id -g)" -v "$PWD:/data" dolfinx-riesz
# With --build-arg BASE=debian:13 it builds on that distribution's own DOLFINx.
ARG BASE=ghcr.io/fenics/dolfinx/dolfinx:v0.11.0
FROM ${BASE}

COPY pyproject.toml README.md LICENSE /opt/dolfinx-riesz/
COPY dolfinx_riesz /opt/dolfinx-riesz/dolfinx_riesz
COPY demos /opt/dolfinx-riesz/demos
COPY docker /opt/dolfinx-riesz/docker
RUN sh /opt/dolfinx-riesz/docker/install.sh /opt/dolfinx-riesz \
    && useradd --create-home --uid 10001 riesz \
    && install --directory --mode 1777 /data /var/cache/dolfinx-riesz \
        /var/cache/dolfinx-riesz/numba

# The base finds DOLFINx through PYTHONPATH, so that stays as it is. Any user may write the caches,
# which lets `--user` match the owner of a mounted folder. The package's kernels lie beside its
# source, and numba keeps any others under XDG_CACHE_HOME.
ENV XDG_CACHE_HOME=/var/cache/dolfinx-riesz \
    MPLCONFIGDIR=/var/cache/dolfinx-riesz/matplotlib \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1

USER 10001
WORKDIR /data
CMD ["mpirun", "-n", "2", "python3", "/opt/dolfinx-riesz/demos/demo_lake.py"]
