"""Large-margin and discriminative training of HMM speech recognizers, with GMMs or networks.

Each command of `kaldi-margin` is a function here. The examples run in `egs/tiny` of the source
tree, and write to `work` there. Its test set stands in for dev. The functions log to the logger
"kaldi_margin", and print no results.

These arguments mean the same in every function, unless it says otherwise.

Parameters
----------
data
    Utterances: a Kaldi data directory, lhotse manifests or their files, a folder of recordings
    with their transcripts, a CSV or TSV table of them, a `DataSet`, or anything that a plugin
    opens. Audio becomes MFCCs as it is read. A line of an `.scp` file that ends in "|" is run as a
    shell command, unless the environment has `KALDI_MARGIN_NO_PIPES=1`.
tiers
    Which tiers of a folder's TextGrids or ELAN files are speech, with commas between their names.
    A * stands for anything, as in "tx@*". It is needed only where that is not clear.
max_skipped
    An utterance that cannot be used is left out with a warning. It is an error if the share of
    those is above this, or if none is left.
nj
    How many threads or processes work at once or, on a cluster, how many jobs. The default is
    the number of cores that this process may use.
cmd
    A Kaldi launcher with its options, such as "queue.pl --mem 4G". The passes over the data then
    run as its jobs, and log to `log` in the directory that is written. The jobs must see the same
    files.
executor
    Runs those passes instead of `cmd`; Dask's `client.get_executor()` is one. Its workers must see
    the same files. With neither, all runs on this machine.
**options
    The settings of training, such as `num_iters`, and the options of the chosen criterion and
    optimizer, such as `boost`. Each is a flag of `kaldi-margin train --help-all`, with
    underscores. Any other name raises `InputError`. Type checkers know the built-in names only. For
    another package's plugin, set the option on an instance, as in
    `criterion=SquaredHinge(target=8.0)`, or unpack a `dict[str, Any]`. `target=8.0` works too, but
    a type checker flags it.

Notes
-----
A path is a `str` or a `pathlib.Path`. A directory that a function writes is made if need be, and
locked while it is written. Any function may raise `Error` if it cannot write there, or if
another run holds the lock.

Two public names are neither functions nor classes. `Array` is the type of any NumPy array.
`hookimpl` is pluggy's decorator, which marks a plugin's hooks.
"""

import lazy_loader

# The stub lists the whole public API. Each name is imported when it is first used, so that
# `import kaldi_margin` and the command line's help stay quick.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
