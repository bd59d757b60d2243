#!/usr/bin/env bash
# Large-margin training of a tiny Kaldi experiment. The speech is synthetic, so this shows how
# the commands work, and says nothing about accuracy.
#
# Usage: run.sh [--work DIR]

set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
work=$here/work
. "$here/../steps/options.sh"

kaldi-margin train "$here"/{data/train,data/lang,exp/mono_ali,exp/mono_denlats} "$work/mono_margin"
kaldi-margin decode "$here"/{exp/mono/graph,data/test} "$work/mono_margin/decode_test"
