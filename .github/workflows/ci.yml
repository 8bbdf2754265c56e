# The checks on Linux are all in .ci/run, so that they run the same way on a developer's computer.
name: CI

on: [push, pull_request]

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      # The oldest Python, for the lowest versions.
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      # .ci/run installs the newest Python, elegant and Open MPI with micromamba.
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - run: .ci/run

  platforms:
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: macos-latest, python: "3.14" }
          - { os: macos-15-intel, python: "3.13" }
          - { os: windows-latest, python: "3.14" }
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - name: The README's first command
        if: runner.os == 'Windows'
        shell: powershell
        run: python -m venv .venv; .venv\Scripts\pip install .; .venv\Scripts\ringloop run petra4
      - run: pip install --only-binary ":all:" ".[test]"
      - name: The tutorial, every command, and the resume of a large run
        run: >-
          pytest -n 2 -m "" tests/docs/test_tutorial.py tests/cli/test_every_command.py
          tests/tracking/results/test_on_demand.py
      # The other folders also test POSIX signals, links, permissions and limits.
      - name: The quick tests of the physics
        run: >-
          pytest -n 2 tests/blocks tests/diagram tests/analysis tests/simulation/test_internals.py
          tests/simulation/test_simulate.py tests/machine tests/dynamics tests/tracking/beam tests/tracking/rf
