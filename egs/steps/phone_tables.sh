#!/usr/bin/env bash
# The tables of Sha and Saul and of Kim, Yun and Yoo: test errors of phone recognizers.
#
# Usage: phone_tables.sh [--sizes "1 2 4 8"] [--maps DIR] [--iters N] \
#          DATA LANG TRAIN-LABELS DEV-LABELS TEST-LABELS OUT
#
# DATA has train, dev and test. DIR has phone_map.txt and scoring_map.txt.

set -euo pipefail
sizes="1 2 4 8" maps= iters=6
. "$(dirname "$0")/options.sh"
data=$1 lang=$2 labels=$3 dev_labels=$4 test_labels=$5 out=$6
common=(--quiet --dev "$data/dev" --dev-ali "$dev_labels" --max-iters "$iters")
[ -z "$maps" ] || common+=(--phone-map "$maps/phone_map.txt" --scoring-map "$maps/scoring_map.txt")

row() {
  local exp=$out/$(echo "$*" | sed 's/--//g; s/ /_/g')
  kaldi-margin train-phones "${common[@]}" "$@" "$data/train" "$lang" "$labels" "$exp" >&2
  kaldi-margin decode-phones --quiet --ali "$test_labels" "$exp" "$data/test" "$exp/test" |
    awk -v name="$*" '/^%FER/ { fer = $2 }
      /^%PER/ { printf "%-66s PER %6.2f [ %4d / %d ]  FER %5.2f\n", name, $2, $4, $6, fer }'
}

echo "# ML against large margin, by mixture size"
for model in hmm smm; do
  for size in $sizes; do
    row --model $model --gaussians "$size" --criterion ml
    row --model $model --gaussians "$size"
  done
done
row --model hmm --states 3 --criterion ml
row --model hmm --states 3

echo "# Hard max, and other criteria"
row --model hmm --max hard
row --model hmm --criterion mmi --unnormalized false
row --model hmm --criterion mmi
row --model hmm --criterion mmi --boost 1 --boost-silence true
row --model hmm --criterion mce --unnormalized false
row --model hmm --gaussians 2 --convex true --init segments
row --model smm --max hard
row --model smm --criterion perceptron

echo "# The SMM's features, and batch training"
row --model smm --features c
row --model smm --features tc
row --model smm --features dc
row --model smm --bins 1
row --model smm --pooling normalized-mean
row --model smm --batch-size 0
