# Sourced by a run.sh, to skip what is up to date.

made=()

# What a step depends on: the steps that made its arguments, and the contents of other inputs.
step_key() {
  local argument
  printf '%s\n' "$@"
  for argument in "${@:2:$#-2}"; do
    if [ -f "$argument/.done" ]; then
      cat "$argument/.done"
    elif [ -e "$argument" ]; then
      find -L "$argument" -type f -exec cksum {} + | sort
    fi
  done
}

# step COMMAND... OUT: runs the command unless OUT is up to date. OUT/.done has its seconds.
step() {
  local out=${*: -1} key start=$SECONDS
  made+=("$out")
  key=$(step_key "$@" | cksum)
  if [ ! -f "$out/.started" ] && [ -n "$(ls -A "$out" 2>/dev/null)" ]; then
    echo "Error: this recipe did not make $out; remove it, or choose another --work" >&2
    exit 1
  elif [ "$key" != "$(cat "$out/.started" 2>/dev/null)" ]; then
    rm -rf "$out"
    mkdir -p "$out"
    echo "$key" > "$out/.started"
  elif [ -f "$out/.done" ]; then
    echo "$out is up to date" >&2
    return
  fi
  echo "== $*" >&2
  "$@" >&2
  echo "$((SECONDS - start)) $(date +%s) $key" > "$out/.done.part"
  mv "$out/.done.part" "$out/.done"
}

print_seconds() {
  local out
  for out in "${made[@]}"; do
    echo "$out $(cat "$out/.done")"
  done | awk '{ printf "%-30s %6d\n", $1, $2; all += $2 } END { printf "%-30s %6d\n", "All", all }'
}
