#!/bin/sh
# Restore whatever is new or changed under a directory. Safe to run at any time, also beside itself.
#   batch.sh INPUT_DIRECTORY OUTPUT_DIRECTORY [SETTINGS.yaml [options for deconv run]]
set -u

if [ $# -lt 2 ]; then
    echo "usage: $0 INPUT_DIRECTORY OUTPUT_DIRECTORY [SETTINGS.yaml [options]]" >&2
    exit 2
fi
frames=$1 restored=$2 settings=${3:-$(dirname "$0")/pipeline.yaml}
shift $(($# < 3 ? 2 : 3))

deconv run "$frames" -c "$settings" -o "$restored/" --recursive --overwrite -q "$@"
status=$?
case $status in
    1) echo "some frames failed and the others are done; see $restored/manifest.csv" >&2 ;;
    2) echo "nothing was done; check the settings with: deconv config -c $settings" >&2 ;;
esac
exit $status
