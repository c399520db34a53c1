# Build from the project's root: docker build -f docker/Dockerfile -t sfem-fenicsx .
ARG BASE=debian:trixie-slim
FROM ${BASE}

# FFCx compiles each form when it is first used, so the compiler stays in the image.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates gcc libc6-dev python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*

# For a network whose package index has its own certificate authority.
ARG PIP_CERT
ARG PIP_INDEX_URL
COPY pyproject.toml constraints.txt README.md LICENSE sfem_command.py /tmp/source/
COPY sfem_fenicsx /tmp/source/sfem_fenicsx
RUN python3 -m venv /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir --constraint /tmp/source/constraints.txt "/tmp/source[wheels,site]" \
    && rm -rf /tmp/source
COPY demos /opt/demos
COPY docker/start.sh /opt/start.sh

# The caches are open to every user, so that the image also runs with --user.
ENV PATH=/opt/venv/bin:$PATH \
    XDG_CACHE_HOME=/var/cache/sfem \
    NUMBA_CACHE_DIR=/var/cache/sfem/numba \
    MPLCONFIGDIR=/var/cache/sfem/matplotlib
RUN useradd --create-home --uid 1000 sfem && install -d -o sfem /var/cache/sfem /data
USER sfem
WORKDIR /data
RUN python /opt/demos/demo_settlement.py --samples 64 --out /tmp/warm \
    && python /opt/demos/demo_seepage.py --samples 64 --out /tmp/warm \
    && sfem new slope /tmp/warm/slope.toml && sfem run /tmp/warm/slope.toml --ranks 1 \
    && rm -rf /tmp/warm && chmod -R a+rwX /var/cache/sfem

ENTRYPOINT ["sh", "/opt/start.sh"]
CMD ["/opt/demos/demo_settlement.py", "--out", "/data"]
