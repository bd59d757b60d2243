# Sourced by each run.sh. Reads `--name value` into the variables that it has set, and leaves the
# other arguments in "$@".

while [[ ${1-} == --* ]]; do
  name=${1#--}
  name=${name//-/_}
  if [[ ! $name =~ ^[a-z_]+$ || -z ${!name+set} || $# -lt 2 ]]; then
    sed -n '2,/^$/s/^# \{0,1\}//p' "$0" >&2
    exit 1
  fi
  printf -v "$name" %s "$2"
  shift 2
done
