#!/usr/bin/env bash
# Trains a model on from its latest weights, and replaces those: stage.sh NAME [KEY=VALUE ...]
set -euo pipefail
name=$1
shift
latest=$(dirname "$0")/$name/latest.safetensors
out=outputs/$name-$(date +%Y%m%d-%H%M%S)
case $name in
    general-3) own=(method.reach=3 data=varied data.volumes=data/volumes data.slabs=0.7 data.zingers=0.08 data.val_count=32 data.test_count=8) ;;
    human) own=(method.width=48 data=mayo trainer.limit_test_batches=0) ;;
    *) echo "NAME must be general-3 or human." >&2; exit 2 ;;
esac
OMP_NUM_THREADS=1 NUMBA_NUM_THREADS=1 python -m lpd.run method=general weights="$latest" "${own[@]}" \
    data.path=data/tcia.h5 data.val_patients=pancreas-cb-001 data.test_patients=kits-00001 \
    recipe=general recipe.iterate_loss=0.2 recipe.compile=false out="$out" "$@"
cp "$out/model.safetensors" "$latest"
