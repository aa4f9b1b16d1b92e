# From the top of the checkout: docker build -f deploy/Dockerfile -t nf-cluster:0.2.0 .
# The image holds the versions that .constraints.txt pins. Arguments take the place of `serve`.
FROM python:3.11.16-slim-bookworm AS base

FROM base AS build
WORKDIR /src
COPY .constraints.txt README.md pyproject.toml ./
COPY nf nf
# The package links to these, and the wheel holds them.
COPY deploy/examples deploy/examples
COPY deploy/systemd deploy/systemd
COPY helm/nf-cluster/monitoring helm/nf-cluster/monitoring
RUN python -m venv /opt/nf \
    && /opt/nf/bin/pip install --no-cache-dir --constraint .constraints.txt .

FROM base
LABEL org.opencontainers.image.title="nf-cluster" \
    org.opencontainers.image.version="0.2.0"
RUN groupadd --gid 10001 nf \
    && useradd --uid 10001 --gid nf --no-log-init --home-dir /var/lib/nf nf \
    && install -d -o nf -g nf -m 700 /var/lib/nf
COPY --from=build /opt/nf /opt/nf
# These outrank a settings file. A redis.url there is still used in place of the directory.
ENV PATH=/opt/nf/bin:$PATH \
    NF_SERVER__HOST=0.0.0.0 \
    NF_REDIS__DATA_DIR=/var/lib/nf
USER 10001:10001
EXPOSE 7777 9777 3868
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s CMD ["python", "-c", \
    "import http.client, os; \
    ops = http.client.HTTPConnection('127.0.0.1', int(os.getenv('NF_OPS__PORT', 9777))); \
    ops.request('GET', '/readyz'); \
    raise SystemExit(ops.getresponse().status != 200)"]
ENTRYPOINT ["nf"]
CMD ["serve"]
