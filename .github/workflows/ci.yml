name: CI
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read
jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 40
    # The tests mount filesystems and make namespaces and loop devices, and the kernels come from Debian.
    container:
      image: golang:1.26-bookworm
      options: --privileged --volume /dev:/dev
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # the upgrade test builds the first release
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: .ci/run
