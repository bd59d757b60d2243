#!/usr/bin/env bash
# Connected digits from TIDIGITS (LDC93S10), set up as by Jiang, Li and Liu: adults only, eleven
# whole-word models of 12 states, and ML, then MCE, then LME. For the MEMMI paper's models, give
# --states 10 --gaussians 6. Shortened SPHERE files need sph2pipe. No figures are claimed.
#
# Usage: run.sh [--work DIR] [--states 12] [--gaussians 4] [--stop-stage N] CORPUS
#
# Stage 1 lists the data, 2 trains by ML and MCE, 3 by LME, and 4 by the other papers' methods.
# Stages 2 to 4 add their tables to DIR/RESULTS.

set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
work=$here/work states=12 gaussians=4 stop_stage=4
. "$here/../steps/options.sh"
. "$here/../steps/results.sh"
exp=$work/exp sets=$work/exp/data
about="TIDIGITS (LDC93S10), adults only. Dev is every tenth training speaker.
States a word: $states. Gaussians a state: $gaussians."

compare() {
  local name=$1
  shift
  kaldi-margin compare --dev "$exp/data/dev" --test "$exp/data/test" --graph "$exp/ml/graph" \
    --competitors graph "$@" "$exp"/{data/train,lang,ali,denlats,"$name"}
}

PYTHONPATH=$here/../steps python3 "$here/local/prepare.py" "${1-}" "$work/lists"

if [ "$stop_stage" -ge 2 ]; then
  record 2 "Stage 2: word errors of ML and MCE." kaldi-margin run \
    --train "$work/lists/train" --dev "$work/lists/dev" --test "$work/lists/test" \
    --mfcc-config "$here/conf/mfcc.conf" --grammar loop --system mono --states "$states" \
    --totgauss $((gaussians * (11 * states + 5))) --criterion mce --optimizer gpd "$exp"
fi

if [ "$stop_stage" -ge 3 ]; then
  record 3 "Stage 3: LME, from the MCE model." \
    compare lme --init "$exp/final/final.mdl" --method lme
fi

if [ "$stop_stage" -ge 4 ]; then
  record 4 "Stage 4: the other methods, from the ML model." \
    compare others --method ammi --method slme --method memmi --method mmi:ebw --method mmi:cls
fi
