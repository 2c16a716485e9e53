# A tag such as v0.1.0 publishes the image for amd64 and arm64, the chart, the install manifest and the plugin.
name: release

on:
  push:
    tags: ["v[0-9]+.[0-9]+.[0-9]+*"]

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  names:
    runs-on: ubuntu-24.04
    outputs:
      image: ${{ steps.names.outputs.image }}
      version: ${{ steps.names.outputs.version }}
    steps:
      - uses: actions/checkout@v5
      - id: names
        name: Check that the tag is the version in Cargo.toml
        run: |
          version=${GITHUB_REF_NAME#v}
          grep -Fx "version = \"$version\"" Cargo.toml
          printf '%s\n' "version=$version" "image=ghcr.io/${GITHUB_REPOSITORY,,}" >>"$GITHUB_OUTPUT"

  # Each on its own kind of machine: under emulation, RocksDB alone would take hours.
  image:
    needs: names
    strategy:
      matrix:
        include:
          - {architecture: amd64, runner: ubuntu-24.04}
          - {architecture: arm64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    permissions:
      contents: read
      packages: write
    env:
      TAG: ${{ needs.names.outputs.image }}:${{ needs.names.outputs.version }}-${{ matrix.architecture }}
      TOKEN: ${{ github.token }}
    steps:
      - uses: actions/checkout@v5
      - name: Build
        run: docker build --label "org.opencontainers.image.source=$GITHUB_SERVER_URL/$GITHUB_REPOSITORY" --tag "$TAG" .
      - name: Check that each program starts
        run: |
          for program in epsilon-operator epsilon-node kubectl-epsilon; do
            docker run --rm --read-only "$TAG" "$program" --version
          done
      - name: Push
        run: |
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN"
          docker push "$TAG"

  plugin:
    needs: names
    strategy:
      matrix:
        include:
          - {platform: linux-amd64, runner: ubuntu-22.04}
          - {platform: linux-arm64, runner: ubuntu-22.04-arm}
          - {platform: darwin-arm64, runner: macos-15}
    runs-on: ${{ matrix.runner }}
    env:
      ARCHIVE: kubectl-epsilon-${{ matrix.platform }}.tar.gz
    steps:
      - uses: actions/checkout@v5
      - name: Build
        run: |
          rustup toolchain install 1.95 --profile minimal
          cargo +1.95 install --locked --path operator/plugin --root plugin
          ln -s kubectl-epsilon plugin/bin/kubectl_complete-epsilon
          cp LICENSE plugin/bin/
          tar -C plugin/bin -czf "$ARCHIVE" kubectl-epsilon kubectl_complete-epsilon LICENSE
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.platform }}
          path: ${{ env.ARCHIVE }}

  publish:
    needs: [names, image, plugin]
    runs-on: ubuntu-24.04
    permissions:
      contents: write
      packages: write
    env:
      IMAGE: ${{ needs.names.outputs.image }}
      VERSION: ${{ needs.names.outputs.version }}
      GH_TOKEN: ${{ github.token }}
    steps:
      - uses: actions/checkout@v5
      - uses: actions/download-artifact@v5
        with:
          path: release
          merge-multiple: true
      - name: Join the two images under one tag
        run: |
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          docker buildx imagetools create --tag "$IMAGE:$VERSION" "$IMAGE:$VERSION"-{amd64,arm64}
      - name: Point the manifest and the chart at it
        run: |
          sed "s|localhost/epsilon:dev|$IMAGE:$VERSION|" manifests/install.yaml >release/install.yaml
          sed -i "s|repository: localhost/epsilon|repository: $IMAGE|; s|tag: dev|tag: $VERSION|" \
            manifests/helm/epsilon/values.yaml
          helm package manifests/helm/epsilon --version "$VERSION" --app-version "$VERSION" --destination release
      - name: Publish
        run: |
          helm registry login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          helm push "release/epsilon-$VERSION.tgz" "oci://${IMAGE%/*}/charts"
          (cd release && sha256sum -- *) >SHA256SUMS
          gh release create "$GITHUB_REF_NAME" --verify-tag --generate-notes release/* SHA256SUMS
