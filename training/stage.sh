#!/usr/bin/env bash
# Trains general-4 on from its latest weights, and replaces those: stage.sh KEY=VALUE ...
set -euo pipefail
latest=$(dirname "$0")/general-4/latest.safetensors
out=outputs/general-4-$(date +%Y%m%d-%H%M%S)
OMP_NUM_THREADS=1 NUMBA_NUM_THREADS=1 python -m lpd.run method=general method.reach=3 weights="$latest" \
    data=varied data.volumes=data/volumes data.slabs=0.7 data.zingers=0.08 data.hard=0.15 \
    data.val_count=32 data.test_count=8 \
    data.path=data/tcia.h5 data.val_patients=pancreas-cb-001 data.test_patients=kits-00001 \
    recipe=general recipe.iterate_loss=0.2 out="$out" "$@"
cp "$out/model.safetensors" "$latest"
