#!/usr/bin/env bash
# Ten isolated words from Speech Commands v0.02 (Pete Warden, CC BY 4.0), as whole-word models.
#
# Usage: run.sh [--work DIR] [--stage N] [--stop-stage N] [--methods "mmi mce"] [CORPUS]
#
# CORPUS is the unpacked test set, or has data directories train, dev and test and a lexicon.txt.
# Without it, the test set is downloaded.
# Stage 1 is ML and large-margin training, and 2 compares all criteria.
# Each adds its table to DIR/RESULTS. With --methods, stage 2 compares only those.

set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
work=$here/work stage=1 stop_stage=1 methods=
. "$here/../steps/options.sh"
. "$here/../steps/results.sh"
. "$here/../steps/step.sh"
corpus=${1-$work/download}
exp=$work/exp sets=$work/exp/data
about="Speech Commands v0.02's test set, split again by speaker. Pete Warden, CC BY 4.0."

if [ $# -eq 0 ] && [ ! -d "$corpus" ]; then
  mkdir -p "$corpus.part"
  curl -fL https://storage.googleapis.com/download.tensorflow.org/data/speech_commands_test_set_v0.02.tar.gz |
    tar -xz -C "$corpus.part"
  mv "$corpus.part" "$corpus"
fi
if [ ! -f "$corpus/train/wav.scp" ]; then
  PYTHONPATH=$here/../steps python3 "$here/local/prepare.py" "$corpus" "$work/lists"
  corpus=$work/lists
fi

if [ "$stage" -le 1 ]; then
  record 1 "Stage 1: word errors. The LM weight is the best on dev. The grammar is one word." \
    kaldi-margin run --train "$corpus/train" --dev "$corpus/dev" --test "$corpus/test" \
      --lexicon "$corpus/lexicon.txt" "$exp"
fi

if [ "$stage" -eq 2 ] || [ "$stop_stage" -ge 2 ]; then
  # `run` leaves only a graph, and some methods need lattices.
  step kaldi-margin make-denlats --grammar lang "$exp"/{data/train,lang,ali,lattices}
  record 2 "Stage 2: word errors of each method, with its defaults." \
    kaldi-margin compare --dev "$exp/data/dev" --test "$exp/data/test" --graph "$exp/ml/graph" \
      $(for method in $methods; do echo --method "$method"; done) \
      "$exp"/{data/train,lang,ali,lattices,compare}
fi
