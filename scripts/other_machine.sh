#!/usr/bin/env bash
# Installs lpd for another Python or system, then runs the README's first job and the quick tests.
# Usage: other_machine.sh python3.13|wine|aarch64, on x86-64 Linux with micromamba.
# wine needs Debian's wine and binutils-mingw-w64-x86-64; aarch64 needs qemu-user and libc6-arm64-cross.
set -euo pipefail
cd "$(dirname "$0")/.."
machine=$1
home=$PWD/outputs/machines/$machine
quick_tests=(
    tests/io/test_stored_formats.py
    tests/methods/test_winograd.py
    tests/ct/test_fourier.py
)
if [ "$machine" = aarch64 ]; then
    bin=4 downscale=8 # At the usual sizes, emulation would take hours.
else
    bin=1 downscale=4
    quick_tests+=(
        tests/test_other_machines.py
        tests/inference/test_reconstruct_scan.py
        tests/ct/test_ray_transform.py
    )
fi

case $machine in
python3.13) conda=linux-64 version=3.13 wheels=x86_64-manylinux_2_28 python=("$home/bin/python") ;;
wine) conda=win-64 version=3.12 wheels=x86_64-pc-windows-msvc python=(under_wine) ;;
aarch64)
    conda=linux-aarch64 version=3.12 wheels=aarch64-manylinux_2_28 python=("$home/bin/emulated")
    ;;
*) echo "Give python3.13, wine or aarch64." >&2 && exit 2 ;;
esac
packages=$home/lib/python$version/site-packages
[ "$machine" = wine ] && packages=$home/Lib/site-packages

# Windows' Python accepts pipes as its standard streams, but not Linux's files.
under_wine() {
    true | wine "$home/python.exe" "$@" 2>&1 | cat
}

# Wine 8 lacks a few things that Windows 10 has.
prepare_wine() {
    export WINEPREFIX=$home-prefix WINEDEBUG=-all WINEDLLOVERRIDES='ucrtbase=n,b;mscoree=;mshtml=;winedbg.exe='
    export KMP_AFFINITY=disabled WINEPATH="Z:$home;Z:$home/Library/bin"
    rm -f "$home/DLLs/_wmi.pyd"
    echo 'import _winapi; del _winapi.CopyFile2' >"$packages/sitecustomize.py"
    printf 'LIBRARY bcryptprimitives\nEXPORTS\nProcessPrng=advapi32.SystemFunction036\n' >"$home/random.def"
    x86_64-w64-mingw32-ld --shared --entry=0 -o "$home/bcryptprimitives.dll" "$home/random.def"
}

prepare_aarch64() {
    # qemu looks here first. torch would crash on the description of an x86 processor.
    root=$home/root
    mkdir -p "$root/proc"
    ln -sfn /usr/aarch64-linux-gnu/lib "$root/lib"
    for cpu in $(seq 0 $(($(nproc --all) - 1))); do
        registers=$root/sys/devices/system/cpu/cpu$cpu/regs/identification
        mkdir -p "$registers"
        echo 0x00000000414fd0c1 >"$registers/midr_el1"
        printf 'processor\t: %s\nFeatures\t: fp asimd atomics fphp asimdhp cpuid asimdrdm asimddp\n' "$cpu"
        printf 'CPU implementer\t: 0x41\nCPU architecture: 8\nCPU variant\t: 0x4\n'
        printf 'CPU part\t: 0xd0c\nCPU revision\t: 1\n\n'
    done >"$root/proc/cpuinfo"
    # Python starts this wrapper for its child processes, which the kernel could not run by itself.
    cat >"$home/bin/emulated" <<EOF
#!/bin/sh
exec qemu-aarch64 -cpu neoverse-n1 -L "$root" -0 "$home/bin/emulated" "$home/bin/python" "\$@"
EOF
    chmod +x "$home/bin/emulated"
}

[ -d "$home" ] || micromamba create --yes --quiet --prefix "$home" --platform $conda -c conda-forge python=$version
.venv/bin/python -m pip install --quiet uv
.venv/bin/uv pip install --quiet --target "$packages" --python-version $version --python-platform $wheels \
    --constraint constraints.txt --reinstall-package lpd . pytest scikit-image
[ "$machine" = python3.13 ] || "prepare_$machine"

job=$(mktemp -d)
(
    cd "$job"
    "${python[@]}" -m lpd.doctor
    "${python[@]}" -m lpd.sample scan
    "${python[@]}" -m lpd.reconstruct scan volume.tif --bin $bin
    "${python[@]}" -m lpd.run method=primal_dual data.downscale=$downscale trainer.max_steps=2 \
        data.val_count=2 data.test_count=2 compile=false out=run
    "${python[@]}" -m lpd.report run
)
rm -r "$job"
"${python[@]}" -m pytest --quiet "${quick_tests[@]}"
