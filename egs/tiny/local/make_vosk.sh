#!/usr/bin/env bash
# Train a tiny chain model with Kaldi's own programs, and lay it out as a released Vosk model is.
# exp/vosk came from this. It needs Kaldi's programs, and OpenFst's extensions where they are found.
#
# Usage: make_vosk.sh WORK
#
# The model goes to WORK/vosk. WORK also keeps the tree, the lang directory and other graphs.

set -euo pipefail
tiny=$(cd "$(dirname "$0")/.." && pwd)
mkdir -p "$1"/vosk/{am,conf,ivector,graph/phones}
cd "$1"

# Alignments, with phones that are marked by their places in words.
kaldi-margin train-lm --order 2 "$tiny/corpus/train" lm.arpa
kaldi-margin prepare-lang --position-dependent-phones true --oov-phone SPN --grammar lm.arpa \
  "$tiny/corpus/lexicon.txt" lang
printf -- '--%s\n' use-energy=false dither=0 sample-frequency=8000 num-mel-bins=20 num-ceps=20 \
  low-freq=40 high-freq=-200 > vosk/conf/mfcc.conf
kaldi-margin prepare-data --mfcc-config vosk/conf/mfcc.conf "$tiny/corpus/train" data
kaldi-margin train-ml --totgauss 150 data lang mono
kaldi-margin align data lang mono ali
feats=scp:data/feats.scp

# The i-vector extractor.
printf -- '--%s-context=1\n' left right > vosk/ivector/splice.conf
echo "# The defaults hold." > vosk/ivector/online_cmvn.conf
compute-cmvn-stats $feats vosk/ivector/global_cmvn.stats
spliced="ark:apply-cmvn-online vosk/ivector/global_cmvn.stats $feats ark:- |
  splice-feats --config=vosk/ivector/splice.conf ark:- ark:- |"
est-pca --dim=10 --normalize-variance=true --normalize-mean=true "$spliced" vosk/ivector/final.mat
transform-feats vosk/ivector/final.mat "$spliced" ark:projected.ark
gmm-global-init-from-feats --num-gauss=8 --num-iters=10 ark:projected.ark vosk/ivector/final.dubm
gmm-global-get-post --n=5 vosk/ivector/final.dubm ark:projected.ark ark:- |
  scale-post ark:- 0.1 ark:post.ark
ivector-extractor-init --ivector-dim=4 --use-weights=false \
  "gmm-global-to-fgmm vosk/ivector/final.dubm - |" vosk/ivector/final.ie
for _ in 1 2 3; do
  ivector-extractor-acc-stats vosk/ivector/final.ie \
    "ark:splice-feats --config=vosk/ivector/splice.conf $feats ark:- |
      transform-feats vosk/ivector/final.mat ark:- ark:- |" ark:post.ark ivector.acc
  ivector-extractor-est --gaussian-min-count=1 vosk/ivector/final.ie ivector.acc vosk/ivector/final.ie
done
echo --max-count=100 > ivector.conf
for pair in cmvn-config:online_cmvn.conf splice-config:splice.conf lda-matrix:final.mat \
  diag-ubm:final.dubm global-cmvn-stats:global_cmvn.stats ivector-extractor:final.ie; do
  echo "--${pair%:*}=vosk/ivector/${pair#*:}" >> ivector.conf
done
ivector-extract-online2 --config=ivector.conf "ark:awk '{print \$1, \$1}' data/utt2spk |" $feats \
  ark,scp:ivectors.ark,ivectors.scp

# A tree of left biphones, for frames of 30 ms.
cat > lang/topo <<END
<Topology> <TopologyEntry>
<ForPhones> $(cat lang/phones/{silence,nonsilence}.int | xargs) </ForPhones>
<State> 0 <ForwardPdfClass> 0 <SelfLoopPdfClass> 1 <Transition> 0 0.5 <Transition> 1 0.5 </State>
<State> 1 </State>
</TopologyEntry> </Topology>
END
context=(--context-width=2 --central-position=1)
gmm-init-mono --shared-phones=lang/phones/sets.int lang/topo 20 mono.mdl mono.tree
convert() {
  convert-ali --frame-subsampling-factor=3 ali/final.mdl "$@" "ark:gunzip -c ali/ali.*.gz |" ark:-
}
convert mono.mdl mono.tree | acc-tree-stats "${context[@]}" mono.mdl \
  "ark:subsample-feats --n=3 $feats ark:- |" ark:- tree.acc
cluster-phones "${context[@]}" --pdf-class-list=0 tree.acc lang/phones/sets.int questions.int
compile-questions "${context[@]}" lang/topo questions.int questions.qst
build-tree "${context[@]}" --max-leaves=64 --thresh=10 tree.acc lang/phones/roots.int \
  questions.qst lang/topo tree
gmm-init-model tree tree.acc lang/topo gmm.mdl
copy-transition-model gmm.mdl transitions.mdl
convert gmm.mdl tree > chain.ali
ali-to-phones gmm.mdl ark:chain.ali ark:- | chain-est-phone-lm ark:- phones.fst
chain-make-den-fst tree transitions.mdl phones.fst den.fst normalization.fst

# A TDNN-F.
layer() {
  echo "component name=$1 type=$2Component ${*:4}"
  echo "component-node name=$1 component=$1 input=$3"
}
rectified() {
  layer "$1.relu" RectifiedLinear "$1.affine" dim=48
  layer "$1" BatchNorm "$1.relu" dim=48
}
factored() {
  layer "$1.linear" Tdnn "$2" input-dim=48 output-dim=16 time-offsets=-"$3",0 use-bias=false \
    orthonormal-constraint=-1 max-change=0.75
  layer "$1.affine" Tdnn "$1.linear" input-dim=16 output-dim=48 time-offsets=0,"$3" max-change=0.75
  rectified "$1"
  layer "$1.sum" NoOp "Sum(Scale(0.66, $2), $1)" dim=48
}
{
  echo "input-node name=ivector dim=4"
  echo "input-node name=input dim=20"
  layer scaled BatchNorm input dim=20
  layer first.affine NaturalGradientAffine \
    "Append(Offset(scaled, -1), scaled, Offset(scaled, 1), Scale(0.2, ReplaceIndex(ivector, t, 0)))" \
    input-dim=64 output-dim=48 max-change=0.75
  rectified first
  factored second first 1
  factored third second.sum 3
  layer output.affine NaturalGradientAffine third.sum input-dim=48 max-change=1.5 \
    output-dim="$(tree-info tree | awk '/num-pdfs/ {print $2}')" param-stddev=0 bias-stddev=0
  echo "output-node name=output input=output.affine objective=linear"
} > network.conf
nnet3-init network.conf 0.raw
ali-to-phones --write-lengths=true ali/final.mdl "ark:gunzip -c ali/ali.*.gz |" ark:- |
  chain-get-supervision --frame-subsampling-factor=3 tree transitions.mdl ark:- ark:- |
  nnet3-chain-get-egs --frame-subsampling-factor=3 --num-frames=36 --left-context=6 \
    --right-context=6 --online-ivectors=scp:ivectors.scp --online-ivector-period=10 \
    normalization.fst $feats ark:- ark:egs.ark
for epoch in $(seq 60); do
  nnet3-chain-train --use-gpu=no --l2-regularize=0.001 --leaky-hmm-coefficient=0.1 \
    "nnet3-copy --learning-rate=$(awk "BEGIN {print 0.005 * 0.95 ^ $epoch}") $((epoch - 1)).raw - |" \
    den.fst "ark:nnet3-chain-copy-egs --frame-shift=$((epoch % 3 - 1)) ark:egs.ark ark:- |
      nnet3-chain-shuffle-egs --srand=$epoch ark:- ark:- |
      nnet3-chain-merge-egs --minibatch-size=1:16 ark:- ark:- |" "$epoch.raw"
done
nnet3-am-init transitions.mdl 60.raw vosk/am/final.mdl
printf -- '--%s\n' max-active=3000 beam=13.0 lattice-beam=2.0 acoustic-scale=1.0 \
  frame-subsampling-factor=3 endpoint.silence-phones="$(cat lang/phones/silence.csl)" \
  > vosk/conf/model.conf

# Graphs for composing with look-ahead. Vosk gets the grammar of type ngram.
fstdeterminizestar lang/L_disambig.fst | fstarcsort |
  fstcomposecontext --context-size=2 --central-position=1 \
    --read-disambig-syms=lang/phones/disambig.int ilabels | fstarcsort > CL.fst
make-h-transducer --disambig-syms-out=vosk/graph/disambig_tid.int ilabels tree transitions.mdl |
  fstarcsort --sort_type=olabel > H.fst
fstcompose H.fst CL.fst | fstdeterminizestar |
  add-self-loops --disambig-syms=vosk/graph/disambig_tid.int --self-loop-scale=1.0 transitions.mdl |
  fstarcsort --sort_type=olabel |
  fstconvert --fst_type=olabel_lookahead --save_relabel_opairs=relabel > vosk/graph/HCLr.fst
fstrelabel --relabel_ipairs=relabel lang/G.fst | fstarcsort | fstconvert --fst_type=const > Gr.fst
awk 'NR == FNR {new[$1] = $2; next} !$2 || $2 in new {print $1, new[$2] + 0}' relabel \
  lang/words.txt > relabelled.txt
fstproject --project_type=output lang/G.fst | fstprint --{i,o}symbols=lang/words.txt |
  fstcompile --{i,o}symbols=relabelled.txt --keep_{i,o}symbols | fstarcsort |
  fstconvert --fst_type=ngram > vosk/graph/Gr.fst
fstcompose vosk/graph/HCLr.fst Gr.fst | fstrmsymbols vosk/graph/disambig_tid.int |
  fstconvert --fst_type=const > HCLG.fst
cp lang/phones/word_boundary.int vosk/graph/phones
