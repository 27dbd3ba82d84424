# Build it from the top of the checkout: docker build -t ailfem -f docker/Dockerfile .
ARG BASE_IMAGE=docker.io/library/debian:13-slim
FROM ${BASE_IMAGE}

# Forms are compiled at run time, Mesa draws the pictures without a display, and Gmsh links to X.
RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev libegl1 libgl1 libgl1-mesa-dri python3-dev python3-venv \
        libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1 \
    && rm -rf /var/lib/apt/lists/*

ENV PATH=/opt/venv/bin:$PATH
COPY constraints.txt pyproject.toml README.md /opt/ailfem/
COPY ailfem_dolfinx /opt/ailfem/ailfem_dolfinx
RUN python3 -m venv /opt/venv \
    && pip install --no-cache-dir --constraint /opt/ailfem/constraints.txt '/opt/ailfem[dolfinx,gmsh]' \
    && rm -rf /opt/ailfem/build
COPY demos /opt/ailfem/demos

# The caches lie in /tmp, so that any --user can write them.
ENV XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/matplotlib
RUN useradd --create-home --uid 1000 ailfem && install -d -o ailfem /data
USER ailfem
WORKDIR /data
CMD ["ailfem", "--help"]
