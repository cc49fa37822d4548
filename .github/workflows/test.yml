name: Test

on:
  push:
  pull_request:

permissions:
  contents: read

concurrency:
  group: test-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    name: Linters, tests and ARM wheels
    runs-on: ubuntu-24.04
    # --init reaps the processes that tests orphan on purpose.
    container:
      image: debian:12
      options: --init
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - run: bash .ci/run
