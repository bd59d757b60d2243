#!/usr/bin/env bash
# Phone recognition on TIMIT (LDC93S1), set up as by Sha and Saul and by Kim, Yun and Yoo: the 61
# phones are folded to 48 for training and to 39 for scoring, and the test set is the core set.
# Unlike theirs, these phone error rates leave silence out. No figures are claimed.
#
# Usage: run.sh [--work DIR] [--sizes "1 2 4 8"] [--stop-stage N] CORPUS
#
# Stage 1 prepares the data, and 2 makes the tables, which go to DIR/RESULTS.

set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
work=$here/work sizes="1 2 4 8" stop_stage=2
. "$here/../steps/options.sh"
. "$here/../steps/results.sh"
sets=$work/data
about="TIMIT (LDC93S1), without the SA sentences. Test is the core set. Words here are phones."

PYTHONPATH=$here/../steps python3 "$here/local/prepare.py" "${1-}" "$work/data"
for part in train dev test; do
  kaldi-margin prepare-data --mfcc-config "$here/conf/mfcc.conf" "$work/data/$part"{,}
done
kaldi-margin prepare-lang --silence-phone sil "$work/data/lexicon.txt" "$work/lang"

if [ "$stop_stage" -ge 2 ]; then
  record 2 "Phone and frame errors on test, over 39 classes." \
    "$here/../steps/phone_tables.sh" --sizes "$sizes" --maps "$here/conf" \
    "$work"/{data,lang,data/labels,data/labels,data/labels,phones}
fi
