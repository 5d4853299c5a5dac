# One image per service, with only what that service imports: its dependency group in pyproject.toml.
# From the repository's root:
#   docker build -f deploy/Dockerfile --target gateway -t lowtide/gateway .
# The targets are gateway, statistical, imputation, conformal, tsfm and tsfm-cuda, cli for every other command,
# and kubernetes for the controller of Jobs.

FROM python:3.11-slim AS source
WORKDIR /src
COPY pyproject.toml README.md ./
COPY lowtide lowtide
COPY services services
COPY gateway gateway
COPY cli cli
RUN pip wheel --no-deps --wheel-dir /wheels .

FROM python:3.11-slim AS base
# Every package, torch included, gets the version that the tests ran on.
COPY requirements-dev.txt /constraints.txt
ENV PIP_CONSTRAINT=/constraints.txt PIP_NO_CACHE_DIR=1 PYTHONUNBUFFERED=1 HOME=/tmp
COPY pyproject.toml /
# An older pip has no --group.
RUN pip install "pip>=25.1" && pip install --group serving
COPY --from=source /wheels /wheels
ENTRYPOINT ["lowtide"]

FROM base AS gateway
RUN pip install --group gateway && pip install --no-deps --no-index /wheels/*.whl
USER 10001:10001
CMD ["serve", "gateway"]

FROM base AS conformal
RUN pip install --group conformal && pip install --no-deps --no-index /wheels/*.whl
USER 10001:10001
CMD ["serve", "conformal"]

FROM base AS statistical
RUN apt-get update && apt-get install -y --no-install-recommends libgomp1 && rm -rf /var/lib/apt/lists/*
RUN pip install --group statistical && pip install --no-deps --no-index /wheels/*.whl
USER 10001:10001
CMD ["serve", "statistical"]

# The bundled models need no torch. For the published ones, build with --build-arg EXTRAS=tsfm, and
# with TORCH_INDEX set to PyTorch's index of CPU builds to leave the CUDA libraries out.
FROM base AS models
ARG EXTRAS=""
ARG TORCH_INDEX=""
RUN if [ -n "$TORCH_INDEX" ]; then pip install --no-deps --index-url "$TORCH_INDEX" torch; fi \
    && if [ "$EXTRAS" = tsfm ]; then pip install --group torch; fi

FROM models AS imputation
RUN pip install --group imputation && pip install --no-deps --no-index /wheels/*.whl
USER 10001:10001
CMD ["serve", "imputation"]

FROM models AS tsfm
RUN pip install --group tsfm && pip install --no-deps --no-index /wheels/*.whl
USER 10001:10001
CMD ["serve", "tsfm"]

FROM base AS cli
RUN pip install "$(ls /wheels/*.whl)[postgres]"
USER 10001:10001
CMD ["--help"]

# It holds the whole product, as `doctor` checks a GPU by starting all five services.
# Torch's default Linux build brings its own CUDA libraries; the node supplies only the driver.
# The pinned one is built for CUDA 13, which needs driver 580 or later.
FROM base AS tsfm-cuda
RUN pip install "$(ls /wheels/*.whl)[postgres,tsfm]"
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
# GKE mounts the driver here, and does not tell the loader.
ENV LD_LIBRARY_PATH=/usr/local/nvidia/lib64
# Otherwise torch hands the bmm of rotary embeddings to Triton, which needs a C compiler as it runs.
ENV TORCH_DISABLE_NATIVE_JIT=1
USER 10001:10001
CMD ["serve", "tsfm"]

FROM python:3.11-slim AS kubernetes
COPY requirements-dev.txt /constraints.txt
COPY clients /src/clients
COPY integrations/kubernetes /src/integrations/kubernetes
ENV PIP_CONSTRAINT=/constraints.txt PIP_NO_CACHE_DIR=1 PYTHONUNBUFFERED=1 HOME=/tmp
RUN pip install /src/integrations/kubernetes
USER 10001:10001
ENTRYPOINT ["lowtide-kubernetes"]
