#!/usr/bin/env bash
# Mini LibriSpeech, from the audio to a table of ML against large margin. It needs no Kaldi.
# Stages that are up to date are skipped, so the same command goes on with a run that was cut short.
#
# Usage: run.sh [options] [CORPUS]
#
# CORPUS is a folder LibriSpeech with train-clean-5 and dev-clean-2. Without it, they are downloaded.
# If it has no dev-clean-2, speakers of train-clean-5 are held out for dev and test.
#
#   --work DIR        where everything is written, RESULTS too
#   --lexicon FILE    instead of OpenSLR 11's lexicon
#   --grammar ARPA    instead of its smallest pruned trigram
#   --credit TEXT     what RESULTS is to say of those two
#   --seeds N         train by margin N times
#   --nnet true       also train a network, by cross-entropy and then by margin; it needs torch
#   --kaldi DIR       also run the boosted MMI of the Kaldi that is built in DIR
#   --downloads FILE  instead of conf/downloads.txt: lines of `URL bytes`, as for a mirror
#   --ml-opts TEXT    more options for all four ML systems, such as "--num-iters 20"
#   --train-opts TEXT more options for `kaldi-margin train`
#   --nnet-opts TEXT  more options for `kaldi-margin train-nnet`

set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
work=$here/work lexicon= grammar= credit= seeds=1 kaldi= downloads=$here/conf/downloads.txt
nnet=false ml_opts= train_opts= nnet_opts=
. "$here/../steps/options.sh"
. "$here/../steps/results.sh"
. "$here/../steps/step.sh"

fail() { echo "Error: $*" >&2; exit 1; }
absolute() { [ -e "$1" ] || fail "there is no $1"; [[ $1 == /* ]] && echo "$1" || echo "$PWD/$1"; }
[[ $seeds =~ ^[1-9][0-9]*$ ]] || fail "--seeds must be a positive number, not $seeds"
[ $# -le 1 ] || fail "options go before CORPUS"
python3 -c 'import kaldi_margin' || fail "activate the environment that has kaldi-margin"
[[ $nnet =~ ^(true|false)$ ]] || fail "--nnet must be true or false, not $nnet"
! $nnet || python3 -c 'import torch' 2> /dev/null || fail '--nnet needs pip install ".[nnet]"'
if [ -n "$kaldi" ]; then
  [ -f "$kaldi/egs/wsj/s5/steps/train_mmi.sh" ] || fail "$kaldi is not the top folder of Kaldi"
  kaldi=$(absolute "$kaldi")
fi
mkdir -p "$work"
work=$(absolute "$work")

# Downloads.
fetch() { "$here/local/download.sh" "$downloads" "$1" "$work/download"; }
if [ $# -eq 0 ]; then
  fetch train-clean-5.tar.gz
  fetch dev-clean-2.tar.gz
fi
if [ -z "$lexicon" ]; then
  fetch librispeech-lexicon.txt
  lexicon=$work/librispeech-lexicon-unstressed.txt  # Five hours are too few for the rare stresses.
  awk '{ for (i = 2; i <= NF; i++) sub(/[012]$/, "", $i); $1 = $1 } !seen[$0]++' \
    "$work/download/librispeech-lexicon.txt" > "$lexicon"
fi
if [ -z "$grammar" ]; then
  fetch 3-gram.pruned.3e-7.arpa.gz
  grammar=$work/download/3-gram.pruned.3e-7.arpa.gz
fi
corpus=$(absolute "${1-$work/download/LibriSpeech}")
lexicon=$(absolute "$lexicon")
grammar=$(absolute "$grammar")

# Features, lexicon and grammar.
split=$(PYTHONPATH=$here/../steps python3 "$here/local/prepare.py" "$corpus" "$work/lists")
printf '\n%s\n\n' "$split" >&2
cd "$work"
for part in train train_short dev test; do
  step kaldi-margin prepare-data lists/$part data/$part
done
step kaldi-margin prepare-lang --grammar "$grammar" --position-dependent-phones true \
  --oov-phone SPN "$lexicon" data/lang

# Monophones, on the shortest utterances, which align best from a flat start.
step kaldi-margin train-ml $ml_opts --boost-silence 1.25 data/train_short data/lang exp/mono
step kaldi-margin align --boost-silence 1.25 data/train data/lang exp/mono exp/mono_ali

# Triphones: on deltas, on LDA and MLLT, and adapted to speakers. Each leaves its alignments.
step kaldi-margin train-deltas $ml_opts --boost-silence 1.25 \
  2000 10000 data/train data/lang exp/mono_ali exp/tri1
step kaldi-margin train-lda-mllt $ml_opts --splice-opts "--left-context=3 --right-context=3" \
  2500 15000 data/train data/lang exp/tri1 exp/tri2
step kaldi-margin train-sat $ml_opts 2500 15000 data/train data/lang exp/tri2 exp/tri3
step kaldi-margin align --transform-dir exp/tri3 data/train data/lang exp/tri3 exp/tri3_ali

# The ML baseline. Every later model is decoded with its graph and its speakers' transforms.
step kaldi-margin mkgraph data/lang exp/tri3 exp/tri3/graph
for part in dev test; do
  step kaldi-margin decode --lattices false exp/tri3/graph data/$part exp/tri3/decode_$part
done
decode() {  # MODEL PART OUT
  step kaldi-margin decode --lattices false --model "$1" --transform-dir "exp/tri3/decode_$2" \
    exp/tri3/graph "data/$2" "$3"
}
rows=("ML=exp/tri3")

# Large margin. It searches the graph for its own competitors, so it needs no lattices.
step kaldi-margin make-denlats --lattices false data/train data/lang exp/tri3_ali exp/tri3_dengraph
dev=(--dev data/dev --graph exp/tri3/graph --dev-transform-dir exp/tri3/decode_dev)
inputs=(data/train data/lang exp/tri3_ali)
add_row() {  # TITLE NAME COMMAND..., which trains exp/NAME_SEED. SEED in it stands for the seed.
  local title=$1 name=$2 runs= seed dir part
  shift 2
  for ((seed = 0; seed < seeds; seed++)); do
    dir=exp/${name}_$seed runs+=,$dir
    step kaldi-margin "${@/%_SEED/_$seed}" --seed $seed "${dev[@]}" $dir
    for part in dev test; do
      decode $dir/final.mdl $part $dir/decode_$part
    done
  done
  rows+=("$title=${runs#,}")
}
add_row "Large margin" margin train $train_opts "${inputs[@]}" exp/tri3_dengraph

# A network on the same alignments, which uses the same graphs.
if $nnet; then
  add_row "Network, cross-entropy" nnet train-nnet $nnet_opts "${inputs[@]}"
  add_row "Network, large margin" nnet_margin \
    train $train_opts --init exp/nnet_SEED "${inputs[@]}" exp/tri3_dengraph
fi

# Kaldi's boosted MMI, by its own scripts, from the same system. Dev chooses the iteration.
if [ -n "$kaldi" ]; then
  ln -sfn "$kaldi/egs/wsj/s5/steps" steps
  ln -sfn "$kaldi/egs/wsj/s5/utils" utils
  { printf 'export KALDI_ROOT=%q\n' "$kaldi"; cat "$here/conf/path.sh"; } > path.sh
  step steps/make_denlats.sh --nj "$(cat exp/tri3_ali/num_jobs)" --transform-dir exp/tri3_ali \
    data/train data/lang exp/tri3_ali exp/kaldi_denlats
  step steps/train_mmi.sh --boost 0.1 \
    data/train data/lang exp/tri3_ali exp/kaldi_denlats exp/kaldi_bmmi
  for iteration in 1 2 3 4; do
    decode exp/kaldi_bmmi/$iteration.mdl dev exp/kaldi_bmmi/$iteration/decode_dev
  done
  best=$(python3 "$here/local/score.py" best exp/kaldi_bmmi/[1-4]/decode_dev)
  best=${best%/*}
  decode "$best.mdl" test "$best/decode_test"
  rows+=("Kaldi's boosted MMI, iteration ${best##*/}=$best")
fi

# The table.
sets=data
about="Mini LibriSpeech (OpenSLR 31), Panayotov, Chen, Povey and Khudanpur, CC BY 4.0.
$split
Lexicon: ${lexicon##*/}. Grammar: ${grammar##*/}.${credit:+ $credit}"
[ -z "$ml_opts" ] || about+=$'\n'"Not the defaults: --ml-opts '$ml_opts'"
[ -z "$train_opts" ] || about+=$'\n'"Not the defaults: --train-opts '$train_opts'"
[ -z "$nnet_opts" ] || about+=$'\n'"Not the defaults: --nnet-opts '$nnet_opts'"
record 1 "Word errors by one decoder, for each seed. The LM weight is the best on dev.
# Differences are means over seeds, with a paired bootstrap over utterances." \
  python3 "$here/local/score.py" table "${rows[@]}"
record 2 "Wall seconds of each stage. Of one that was cut short, only the last part counts." \
  print_seconds
