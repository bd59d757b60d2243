#!/usr/bin/env bash
# Tests a paper's claim about word recognizers. See docs/reference/papers.md.
#
# Usage: claims.sh [--trials 2] [--seeds 3] [--iters 5] [--flags "--stretch 2"] \
#          margin|memmi|cls|cls-mpe|lme DATA LANG ALI DENLATS GRAPH OUT
#
# DATA has train, dev and test. Every method gets the flags, which override this script's own.

set -euo pipefail
trials=2 seeds=3 iters=5 flags=
. "$(dirname "$0")/options.sh"
[ $# -eq 7 ] || exec "$0" --help
claim=$1 data=$2 lang=$3 ali=$4 denlats=$5 graph=$6 out=$7
read -ra last <<< "$flags"

# compare METHOD RIVAL... -- FLAG...
compare() {
  local first=$1 rows=(--method "$1")
  shift
  while [ "$1" != -- ]; do
    rows+=(--method "$1" --pair "$first" "$1")
    shift
  done
  shift
  kaldi-margin compare "${rows[@]}" --trials "$trials" --seeds "$seeds" --resample speakers "$@" \
    ${last[@]+"${last[@]}"} --dev "$data/dev" --test "$data/test" --graph "$graph" \
    "$data/train" "$lang" "$ali" "$denlats" "$out"
}

criteria=(--vary criterion --optimizer adam --max-drift 0.5 --average run --num-iters "$iters")
optimizers=(--vary optimizer --competitors lattice --cancel false --num-iters "$iters")

case $claim in
  margin) compare large-margin mmi,boost=0 mce perceptron -- "${criteria[@]}" ;;
  memmi) compare memmi ammi slme mce,nbest=1 -- "${criteria[@]}" --update m ;;
  cls) compare mmi:cls mmi:ebw,tau=0,weight-tau=0 -- "${optimizers[@]}" ;;
  cls-mpe) compare mpfe:cls mpfe:ebw,tau=100,smooth-to=ml,weight-tau=0 -- "${optimizers[@]}" ;;
  # Each has its own defaults, so LME goes on from the very models of the row mce.
  lme) compare lme mce large-margin -- --trials 1 --pair large-margin mce ;;
  *) exec "$0" --help ;;
esac
