ARG BASE=debian:13.1-slim
# DOLFINx has a wheel for x86-64 alone. An ARM host emulates it.
FROM --platform=linux/amd64 ${BASE}
RUN test "$(uname -m)" = x86_64 \
    || { echo "error: this image needs x86-64. On ARM, use conda: see docs/installation.md" >&2; exit 1; }

# The compiler stays: each new model is compiled when it first runs.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends gcc libc6-dev python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*

ENV PATH=/opt/venv/bin:$PATH \
    FHN_DOLFINX_CACHE=/var/cache/fhn-dolfinx \
    MPLCONFIGDIR=/var/cache/fhn-dolfinx/matplotlib

COPY pyproject.toml constraints.txt README.md LICENSE /opt/source/
COPY fhn_dolfinx /opt/source/fhn_dolfinx
RUN python3 -m venv /opt/venv \
    && pip install --no-cache-dir --constraint /opt/source/constraints.txt /opt/source \
    && rm -rf /opt/source

# Compile the built-in cases, for every level of x86-64 and not only for this machine's.
# The cache is open to all, because the container may run under any uid.
RUN cd "$(mktemp -d)" \
    && for case in example1 example2 example3 front spiral; do \
           FHN_DOLFINX_PORTABLE=1 fhn-dolfinx run "$case" || exit 1; \
       done \
    && FHN_DOLFINX_PORTABLE=1 fhn-dolfinx check niederer \
    && rm -rf "$PWD" \
    && chmod -R a+rwX "$FHN_DOLFINX_CACHE" \
    && useradd --uid 1000 --create-home solver \
    && install -d -m 777 /data

COPY --chmod=755 scripts/entrypoint /usr/local/bin/entrypoint
USER solver
WORKDIR /data
ENTRYPOINT ["entrypoint"]
