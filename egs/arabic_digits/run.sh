#!/usr/bin/env bash
# The five papers' claims on Spoken Arabic Digit (Bedda and Hammami, UCI), as whole-word models.
#
# Usage: run.sh [--work DIR] [--gaussians "1 4"] [--seeds 3] \
#          [--claims "lme margin memmi cls cls-mpe segments"] CORPUS
#
# CORPUS has Train_Arabic_Digit.txt and Test_Arabic_Digit.txt. There is an ML system for each number
# of Gaussians in a state. Each claim on each system adds its tables to DIR/RESULTS.

set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
work=$here/work gaussians="1 4" seeds=3 claims="lme margin memmi cls cls-mpe segments"
. "$here/../steps/options.sh"
. "$here/../steps/results.sh"
. "$here/../steps/step.sh"
sets=$work/data
about="Spoken Arabic Digit, Bedda and Hammami, UCI, split again by speaker."
states=85 # Ten words have eight each, and silence five.

PYTHONPATH=$here/../steps python3 "$here/local/prepare.py" "${1-}" "$sets"

for size in $gaussians; do
  exp=$work/gaussians$size
  kaldi-margin run --train "$sets/train" --dev "$sets/dev" --test "$sets/test" --system mono \
    --totgauss $((size * states)) --num-iters 0 "$exp" >&2
  for claim in $claims; do
    test_claim=("$here/../steps/claims.sh" --seeds "$seeds" "$claim" "$exp"/{data,lang,ali})
    case $claim in
      segments) test_claim=(python3 "$here/local/segments.py" "$exp" "$size" "$seeds") ;;
      cls*) # `run` leaves only a graph. Few rivals come within the usual beams.
        step kaldi-margin make-denlats --grammar lang --beam 60 --lattice-beam 40 \
          "$exp"/{data/train,lang,ali,lattices}
        test_claim+=("$exp"/{lattices,ml/graph})
        ;;
      *) test_claim+=("$exp"/{denlats,ml/graph}) ;;
    esac
    record "${size}_$claim" "Claim: $claim. Gaussians in a state: $size." \
      "${test_claim[@]}" "$exp/claims/$claim"
  done
done
