name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  check:
    runs-on: ${{ matrix.os }}-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu, python: "3.11", script: .ci/run }
          - { os: ubuntu, python: "3.13", script: .ci/run }
          - { os: ubuntu, python: "3.11", script: .ci/lowest }
          - { os: ubuntu, python: "3.13", script: .ci/installed }
          - { os: macos, python: "3.13", script: .ci/installed }
          - { os: windows, python: "3.13", script: .ci/installed }
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: ${{ matrix.python }}
      - uses: actions/cache@v6
        if: matrix.script == '.ci/run'
        with:
          path: .ci_cache/data
          key: data-${{ hashFiles('data/sources.toml') }}
      - run: ${{ matrix.script }}
        shell: bash
