#!/usr/bin/env bash
# Large-margin training of a tiny Kaldi experiment. The speech is synthetic, so this shows how
# the commands work, and says nothing about accuracy.
#
# Usage: run.sh [--work DIR]
#
# The errors before and after go to DIR/RESULTS.

set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
work=$here/work
. "$here/../steps/options.sh"
. "$here/../steps/results.sh"
sets=$here/data
about="digit strings spoken by espeak-ng. They say nothing about accuracy."

mkdir -p "$work"
work=$(cd "$work" && pwd)
cd "$here"  # The lists of features are relative to it.
kaldi-margin train "$here"/{data/train,data/lang,exp/mono_ali,exp/mono_denlats} "$work/mono_margin"
record 1 "ML" kaldi-margin decode --model "$here/exp/mono/final.mdl" \
  "$here"/{exp/mono/graph,data/test} "$work/mono/decode_test"
record 2 "Large margin" \
  kaldi-margin decode "$here"/{exp/mono/graph,data/test} "$work/mono_margin/decode_test"
