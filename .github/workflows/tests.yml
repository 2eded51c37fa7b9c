# This workflow has not been run on GitHub. It only calls the scripts that developers run.
name: tests

on: [push, pull_request]

jobs:
  newest:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: scripts/test
      - run: scripts/docs

  lowest:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: python scripts/lowest.py -n 2
        env:
          OMP_NUM_THREADS: "1"
