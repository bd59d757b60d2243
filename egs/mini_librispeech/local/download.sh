#!/usr/bin/env bash
# Fetches DIR/NAME, and unpacks a .tar.gz into DIR/LibriSpeech. It goes on where it was cut short.
#
# Usage: download.sh LIST NAME DIR, where LIST has lines of `URL bytes`

set -euo pipefail
list=$1 name=$2 dir=$3
file=$dir/$name part=${name%.tar.gz}
[ ! -d "$dir/LibriSpeech/$part" ] || exit 0

if [ ! -f "$file" ]; then
  if ! read -r url bytes < <(grep -F "/$name " "$list"); then
    echo "Error: $list has no line for $name" >&2
    exit 1
  fi
  mkdir -p "$dir"
  touch "$file.part"
  size() { echo $(($(wc -c < "$file.part"))); }
  [ "$(size)" -ge "$bytes" ] || curl --fail --location --continue-at - --output "$file.part" "$url"
  if [ "$(size)" -ne "$bytes" ]; then
    echo "Error: $url gave $(size) bytes, but $list expects $bytes" >&2
    rm "$file.part"
    exit 1
  fi
  mv "$file.part" "$file"
fi

if [ "$part" != "$name" ]; then
  mkdir -p "$dir/$part.part" "$dir/LibriSpeech"
  if ! tar -xzf "$file" -C "$dir/$part.part"; then
    echo "Error: cannot unpack $file; remove it to download it again" >&2
    exit 1
  fi
  mv "$dir/$part.part/LibriSpeech/$part" "$dir/LibriSpeech"
  rm -r "$dir/$part.part"
fi
