#!/usr/bin/env bash
# Tests the papers' claims about word recognizers. See docs/results/claims.md.
set -euo pipefail

if [ $# -lt 3 ]; then
  echo "Usage: $0 RECIPE SYSTEM OUT [margin|memmi|cls|cls-mpe|lme]..." >&2
  echo "RECIPE has data/{train,dev,test,lang}, exp/SYSTEM/graph and exp/SYSTEM_{ali,denlats}." >&2
  exit 2
fi
mkdir -p "$3"
system=$2 out=$(cd "$3" && pwd)
cd "$1" # Paths in .scp files are relative to it.
shift 3
[ $# -gt 0 ] || set -- margin memmi cls

read -ra shared <<< "${FLAGS-}" # They come last, so they override this script's own.
shared+=(--dev data/dev --graph "exp/$system/graph")
shared+=(data/train data/lang "exp/${system}_ali" "exp/${system}_denlats")

# test_claim METHOD RIVAL... -- FLAG...
test_claim() {
  local first=$1 rows=(--method "$1")
  shift
  while [ "$1" != -- ]; do
    rows+=(--method "$1" --pair "$first" "$1")
    shift
  done
  shift
  echo "== $claim"
  kaldi-margin compare "${rows[@]}" "$@" --trials "${TRIALS:-2}" --seeds "${SEEDS:-3}" \
    --num-iters "${ITERS:-5}" --test data/test "${shared[@]}" "$out/$claim"
}

# Steps are larger than the default's, so that few iterations will do.
criteria=(--vary criterion --optimizer adam --learning-rate 0.06 --competitors kept)
optimizers=(--vary optimizer --competitors lattice --cancel false)

for claim in "$@"; do
  case $claim in
    margin) test_claim large-margin mmi,boost=0 mce perceptron -- "${criteria[@]}" ;;
    memmi) test_claim memmi ammi slme sme mce,nbest=1 -- "${criteria[@]}" --update m ;;
    cls) test_claim mmi:cls mmi:ebw,tau=0,weight-tau=0 -- "${optimizers[@]}" ;;
    cls-mpe) test_claim mpfe:cls mpfe:ebw,tau=100,smooth-to=ml,weight-tau=0 -- "${optimizers[@]}" ;;
    lme) # It goes on from MCE, which is therefore the row `seed`.
      kaldi-margin train --criterion mce "${shared[@]}" "$out/mce"
      test_claim lme -- --pair lme seed --init "$out/mce/final.mdl"
      ;;
    *) echo "$0: unknown claim $claim" >&2 && exit 2 ;;
  esac
done
