# Sourced by each run.sh, which sets $here, $work, $about (the data and its credit) and $sets (the
# folder of its data directories).

results_header() {
  local part
  echo "Made by egs/${here##*/}/run.sh, with kaldi-margin $(kaldi-margin --version | sed 's/.* //')," \
    "on $(nproc 2> /dev/null || getconf _NPROCESSORS_ONLN) core(s)."
  echo "Data: $about"
  for part in train dev test; do
    [ -f "$sets/$part/text" ] || continue
    awk -v part=$part 'NR == FNR { speakers += !seen[$2]++; next } { words += NF - 1 }
      END { printf "%s: utterances %d, words %d, speakers %d\n", part, FNR, words, speakers }' \
      "$sets/$part"/{utt2spk,text}
  done
}

# record STAGE TITLE COMMAND...: what the command prints becomes that stage's part of $work/RESULTS.
record() {
  local parts=$work/results.d stage=$1 title=$2 header
  shift 2
  mkdir -p "$parts"
  { printf '\n# %s\n' "$title"; "$@"; } | tee "$parts/next"
  header=$(results_header | sed 's/^/# /')
  # What an earlier run found on other data must not stand under this header.
  [ "$header" = "$(cat "$parts/header" 2>/dev/null)" ] || rm -f "$parts"/stage_*
  echo "$header" > "$parts/header"
  mv "$parts/next" "$parts/stage_$stage"
  cat "$parts"/{header,stage_*} > "$parts/whole"
  mv "$parts/whole" "$work/RESULTS"
}
