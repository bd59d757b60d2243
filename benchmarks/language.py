"""The language tools: the guesser's accuracy, and train-lm and rescore beside their peers.

LIBRI is the recipe directory that docs/results/accuracy.md describes. `lm` needs KenLM's lmplz or
IRSTLM's tlm, and Kaldi's arpa2fst. `rescore` needs Kaldi's programs and KALDI_ROOT.
"""

import argparse
import os
import random
import shutil
import subprocess
from pathlib import Path

import numpy as np

import kaldi_margin as km
import workloads
from kaldi_margin.lang.grammar import read_arpa
from kaldi_margin.lang.guesser import Guesser
from kaldi_margin.lang.vocabulary import Vocabulary
from speed import OURS, measure


def shell(command: str) -> str:
    done = subprocess.run(["bash", "-ec", command], check=True, stdout=subprocess.PIPE, text=True)
    return done.stdout


def guesser() -> None:
    """Train on nine tenths of the lexicon's words, and guess the others."""
    ways: dict[str, set[tuple[str, ...]]] = {}
    for word, phones in Vocabulary(Path("data/lang")).spoken():
        ways.setdefault(word, set()).add(phones)
    words = sorted(ways)
    random.Random(0).shuffle(words)
    held, rest = words[: len(words) // 10], words[len(words) // 10 :]
    guesses = Guesser((word, phones) for word in rest for phones in ways[word])(held)
    right = sum(guesses.get(word) in ways[word] for word in held)
    print(f"{right} of {len(held)} words are wholly right: {right / len(held):.1%}")


def write_sentences() -> None:
    for part in ("train", "dev"):
        lines = (" ".join(words) for words in km.read_transcripts(f"data/{part}/text").values())
        Path(f"{part}.txt").write_text("".join(f"{line}\n" for line in lines))


def perplexity(arpa: str) -> float:
    """On dev's known words, by the same code for every model."""
    orders, logs = read_arpa(arpa), []
    for line in Path("dev.txt").read_text().splitlines():
        history = ("<s>",)
        for word in (*line.split(), "</s>"):
            score = 0.0
            while history and (*history, word) not in orders[len(history)]:
                score += orders[len(history) - 1].get(history, (0, 0))[1]
                history = history[1:]
            if (ngram := (*history, word)) in orders[len(history)]:
                logs.append(score + orders[len(history)][ngram][0])
            history = ngram[-(len(orders) - 1) :]
    return 10 ** -np.mean(logs)


def lm() -> None:
    write_sentences()
    km.train_lm("train.txt", "ours.arpa")
    shell("arpa2fst --disambig-symbol='#0' ours.arpa /dev/null")
    if shutil.which("lmplz"):
        shell("lmplz -o 3 -S 200M < train.txt > peer.arpa")
    else:
        shell("sed 's/.*/<s> & <\\/s>/' train.txt > marked.txt")
        shell("tlm -tr=marked.txt -n=3 -lm=ikn -ps=no -o=peer.arpa")
    print(f"Perplexity: ours {perplexity('ours.arpa'):.2f}, peer {perplexity('peer.arpa'):.2f}")


def size() -> None:
    """Ten million words, drawn one by one from Zipf's law. Real text has fewer n-grams."""
    shares = 1 / np.arange(1, 200_001)
    words = np.random.default_rng(0).choice(len(shares), (500_000, 20), p=shares / shares.sum())
    np.savetxt("large.txt", words, "word%d")
    seconds, peak = measure([*OURS, "train-lm", "large.txt"], "large.arpa")
    print(f"Ten million words: {seconds:.0f} s, {peak:.0f} MB")


def rescore() -> None:
    """Dev's lattices from the recipe's graph, under a 4-gram of the training transcripts."""
    write_sentences()
    # With every word of the lexicon, so that no tool must guess what an unknown word costs.
    words = {word for word, _ in Vocabulary(Path("data/lang")).spoken()}
    with open("train.txt", "a") as text:
        text.writelines(f"{word}\n" for word in sorted(words))
    km.train_lm("train.txt", "large.arpa.gz", order=4)
    options = {"model": "exp/tri3/final.mdl", "transform_dir": "exp/tri3/decode_dev"}
    print(km.decode("exp/tri3/graph", "data/dev", "first", beam=13, lattice_beam=6, **options))
    print(ours := km.rescore("first", "large.arpa.gz", "ours", lang="data/lang"))
    shell(
        "gunzip -c large.arpa.gz | sed 's/<unk>/<UNK>/' | gzip > kaldi.arpa.gz\n"
        "cp -rL data/lang lang; chmod -R u+w lang\n"
        "utils/build_const_arpa_lm.sh kaldi.arpa.gz lang const\n"
        # OpenFst 1.8 has renamed an option that the script uses.
        "fstproject --help | grep -q project_type && new=--project_type=output\n"
        'sed "s/--project_output=true/${new:-&}/" steps/lmrescore_const_arpa.sh > rescore.sh\n'
        "bash rescore.sh --skip-scoring true data/lang const data/dev first kaldi\n"
        "lattice-best-path --acoustic-scale=0.1 'ark:gunzip -c kaldi/lat.1.gz |' ark,t:- 2> log"
        "| utils/int2sym.pl -f 2- data/lang/words.txt > kaldi/hyp.txt"
    )
    theirs = km.read_transcripts("kaldi/hyp.txt")
    same = sum(theirs.get(key) == words for key, words in ours.hypotheses.items())
    print(f"The best paths are Kaldi's in {same} of {len(theirs)} utterances")


def main() -> None:
    parts = {part.__name__: part for part in (guesser, lm, size, rescore)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("libri", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("parts", nargs="+", choices=parts)
    options = parser.parse_args()
    workloads.make_recipe(options.libri, options.work, Path(os.environ["KALDI_ROOT"]).resolve())
    os.chdir(options.work)
    for name in options.parts:
        parts[name]()


if __name__ == "__main__":
    main()
