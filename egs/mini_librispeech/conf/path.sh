# For Kaldi's scripts. run.sh puts KALDI_ROOT above this.
[ ! -f "$KALDI_ROOT/tools/env.sh" ] || . "$KALDI_ROOT/tools/env.sh"
. "$KALDI_ROOT/tools/config/common_path.sh"
export PATH=$PWD/utils:$KALDI_ROOT/tools/openfst/bin:$PATH LC_ALL=C
