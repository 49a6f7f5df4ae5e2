#!/bin/sh
# The steps of `make deploy-check`. Name some of them (chart, build, run) to do only those.
set -eu

tools=$PWD/target/deploy/tools
PATH="$tools/bin:$PATH:/usr/sbin"
has() { for program in "$@"; do command -v "$program" >/dev/null || return 1; done; }
pytest() { PYTHONPATH=tests/interop target/tools/python/bin/pytest -q -p no:cacheprovider "$@"; }

if ! has helm kubectl kube-apiserver kube-controller-manager etcd; then
    has micromamba || { echo "Install helm, kubectl, kube-apiserver, kube-controller-manager and etcd, or micromamba to fetch them." >&2; exit 1; }
    echo "Installing Helm, Kubernetes and etcd into $tools"
    micromamba create -y -q -p "$tools" -c conda-forge kubernetes-helm kubernetes-client kubernetes-server etcd
fi

[ $# -gt 0 ] || set -- chart build run
for step in "$@"; do
    case "$step" in
        chart) pytest tests/deploy/test_chart.py ;;
        build) sh tests/deploy/build-image.sh ;;
        run) pytest tests/deploy/test_image.py ;;
        *) echo "There is no step $step. The steps are chart, build and run." >&2; exit 2 ;;
    esac
done
