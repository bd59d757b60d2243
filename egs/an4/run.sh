#!/usr/bin/env bash
# CMU's AN4: spelled names, numbers and dates. Stages that are up to date are skipped.
#
# Usage: run.sh [--work DIR] [--stage N] [--stop-stage N] [--methods "mmi mce"] [CORPUS]
#
# CORPUS is a copy of github.com/cmusphinx/an4, or has data directories train, dev and test and a
# lexicon.txt. Without it, AN4 is downloaded.
# Stage 1 is ML and large-margin training, 2 compares all criteria, 3 makes the phone tables.
# Each adds its table to DIR/RESULTS. With --methods, stage 2 compares only those.

set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
work=$here/work stage=1 stop_stage=1 methods=
. "$here/../steps/options.sh"
. "$here/../steps/results.sh"
. "$here/../steps/step.sh"
corpus=${1-$work/download}
exp=$work/exp sets=$work/exp/data
about="CMU AN4 (github.com/cmusphinx/an4). Dev is held out of its training speakers."
wanted() { [ "$stage" -le "$1" ] && { [ "$1" -le "$stop_stage" ] || [ "$1" -eq "$stage" ]; }; }

if [ $# -eq 0 ] && [ ! -d "$corpus" ]; then
  git clone --depth 1 https://github.com/cmusphinx/an4 "$corpus"
fi
if [ ! -f "$corpus/train/wav.scp" ]; then
  PYTHONPATH=$here/../steps python3 "$here/local/prepare.py" "$corpus" "$work/lists"
  corpus=$work/lists
fi

if wanted 1; then
  record 1 "Stage 1: word errors. The LM weight is the best on dev. The grammar is a word loop." \
    kaldi-margin run --train "$corpus/train" --dev "$corpus/dev" --test "$corpus/test" \
      --lexicon "$corpus/lexicon.txt" "$exp"
fi

if wanted 2; then
  # `run` leaves only a graph, and some methods need lattices.
  step kaldi-margin make-denlats "$exp"/{data/train,lang,ali,lattices}
  record 2 "Stage 2: word errors of each method, with its defaults." \
    kaldi-margin compare --dev "$exp/data/dev" --test "$exp/data/test" --graph "$exp/ml/graph" \
      $(for method in $methods; do echo --method "$method"; done) \
      "$exp"/{data/train,lang,ali,lattices,compare}
fi

if wanted 3; then
  for part in train dev test; do  # By the monophones, whose features need no transforms.
    kaldi-margin align "$exp"/{"data/$part",lang,mono,"ali_$part"}
  done
  record 3 "Stage 3: phone and frame errors on test. The references are model-labelled." \
    "$here/../steps/phone_tables.sh" "$exp"/{data,lang,ali_train,ali_dev,ali_test,phones}
fi
