#!/bin/sh
# Fits a config at several widths, and ranks the runs by their error on the validation file.
#     sh training/sweep.sh configs/carleman.yaml 32 64 128
set -e
config=$1
shift
for width in "$@"; do
    conveyor fit --config "$config" --quiet --fit.width="$width" --out="runs/sweep/$width"
done
for width in "$@"; do
    python -c 'import json, sys; print(round(json.load(sys.stdin)["validation"]["relative_error"], 4), sys.argv[1])' \
        "runs/sweep/$width" <"runs/sweep/$width/metrics.json"
done | sort -n
