# Each step is a script that also runs by hand; see docs/release.md.
name: release

on:
  push:
    tags: ["v[0-9]*"]

permissions:
  contents: read

jobs:
  build:
    strategy:
      matrix:
        include:
          - {arch: amd64, runner: ubuntu-24.04, packages: dist deb}
          - {arch: arm64, runner: ubuntu-24.04-arm, packages: deb}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 120
    container:
      image: debian:12
      options: --init
    steps:
      - name: Install what the checkout needs
        run: |
          apt-get -q update
          apt-get -q install -y --no-install-recommends ca-certificates git
          git config --system --add safe.directory "$GITHUB_WORKSPACE"
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - run: auto/release/check "$GITHUB_REF_NAME"
      - run: auto/test
      - run: auto/build ${{ matrix.packages }}
      - name: Install micromamba, with which auto/musl installs zig
        uses: mamba-org/setup-micromamba@v2
        with:
          micromamba-binary-path: /usr/local/bin/micromamba
          init-shell: none
      - run: auto/release/binary
      - uses: actions/upload-artifact@v4
        with:
          name: dist-${{ matrix.arch }}
          path: objs/dist
          if-no-files-found: error

  # Outside the container, where buildah can run.
  images:
    needs: build
    strategy:
      matrix:
        include:
          - {arch: amd64, runner: ubuntu-24.04}
          - {arch: arm64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/download-artifact@v4
        with:
          name: dist-${{ matrix.arch }}
          path: objs/dist
      - run: auto/release/images
      - uses: actions/upload-artifact@v4
        with:
          name: images-${{ matrix.arch }}
          path: objs/images
          if-no-files-found: error

  publish:
    needs: images
    runs-on: ubuntu-24.04
    timeout-minutes: 15
    permissions:
      contents: write # To create the release.
      id-token: write # To sign without a key.
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/download-artifact@v4
        with:
          pattern: dist-*
          merge-multiple: true
          path: objs/dist
      - uses: actions/download-artifact@v4
        with:
          pattern: images-*
          merge-multiple: true
          path: objs/images
      - uses: sigstore/cosign-installer@v4.0.0
      - run: auto/release/push "$IMAGE_PREFIX"
        env:
          IMAGE_PREFIX: ${{ vars.IMAGE_PREFIX }}
          REGISTRY_USER: ${{ secrets.REGISTRY_USER }}
          REGISTRY_PASSWORD: ${{ secrets.REGISTRY_PASSWORD }}
      - run: auto/release/chart
      - run: auto/release/sign
      - run: auto/release/publish "$GITHUB_REPOSITORY"
        env:
          GH_TOKEN: ${{ github.token }}
