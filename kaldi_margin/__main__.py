"""`python -m kaldi_margin`."""

from kaldi_margin.cli.main import main

main()
