FROM rust:1.95-bookworm AS build
ARG PROFILE=release
RUN apt-get update && apt-get install -y --no-install-recommends libclang-dev && rm -rf /var/lib/apt/lists/*
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/target \
    --mount=type=cache,target=/root/.cache/epsilon \
    make image-root PROFILE=$PROFILE CARGO_TARGET_DIR=/target IMAGE_ROOT=/image

# The programs and the libraries that they load: no shell, and nothing that needs to be writable.
FROM scratch
LABEL org.opencontainers.image.title=Epsilon org.opencontainers.image.licenses=Apache-2.0
COPY --from=build /image /
ENV PATH=/usr/local/bin
USER 65532:65532
CMD ["epsilon-operator"]
