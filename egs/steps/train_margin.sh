#!/usr/bin/env bash
# Stands in for steps/train_mmi.sh in a Kaldi recipe:
#
#   steps/train_margin.sh [options] <data> <lang> <ali> <denlats> <exp>
#
# The options are those of `kaldi-margin train`, which include train_mmi.sh's. Add
# --dev <data> --graph <graph> to keep the best iteration.
#
# --cmd runs the whole of training as one job, with --nj threads: a minibatch is far too small to
# be worth a round of jobs. Options after `--cmd` in the same quotes go to the launcher, as in
# --cmd "queue.pl --mem 2G --num-threads 8". To spread a batch optimizer over many machines, call
# `kaldi-margin train --cmd` itself.

echo "$0 $*"
[ -f ./path.sh ] && . ./path.sh
set -eo pipefail

if [ $# -lt 5 ]; then
  echo "Usage: $0 [options] <data> <lang> <ali> <denlats> <exp>" >&2
  echo "For the options, see: kaldi-margin train --help" >&2
  exit 1
fi

dir=${*: -1}
cmd=
arguments=()
while [ $# -gt 0 ]; do
  case $1 in
    --cmd) cmd=$2; shift 2 ;;
    *) arguments+=("$1"); shift ;;
  esac
done

if [ -z "$cmd" ]; then
  exec kaldi-margin train "${arguments[@]}"
fi

# Launchers paste their arguments into a shell command, so ours travel in a script instead.
if [[ $dir =~ [^[:alnum:]_@%+=:,./-] ]]; then
  echo "$0: with --cmd, <exp> must be free of spaces and shell characters: $dir" >&2
  exit 1
fi
mkdir -p "$dir/log"
printf '%q ' exec kaldi-margin train "${arguments[@]}" > "$dir/log/train.sh"
status=0
$cmd "$dir/log/train.log" bash "$dir/log/train.sh" || status=$?
grep -v '^#' "$dir/log/train.log" || true
exit $status
