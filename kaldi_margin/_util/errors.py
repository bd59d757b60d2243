"""The errors that end a command with a message instead of a traceback."""


class Error(Exception):
    """A problem that the user can act on. The message is complete by itself.

    Catching it catches `InputError` and `PluginError` too. It is raised itself for a directory that
    is locked or cannot be written, an extra that is not installed, and a failed job.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> try:
    ...     km.info("missing.mdl")
    ... except km.Error as error:
    ...     print(error)
    missing.mdl: cannot read: No such file or directory
    """


class InputError(Error):
    """A file or an option cannot be used. The message names it and the cause.

    It names an option by its flag: `--num-iters` is `num_iters`.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> km.prepare_lang("corpus/lexicon.txt", "work/lang", silence_prob=2)
    Traceback (most recent call last):
    kaldi_margin._util.errors.InputError: --silence-prob must be between 0 and 0.999, not 2
    """


class PluginError(Error):
    """A plugin broke its contract. The message names the plugin.

    If the plugin raised an exception, that is the `__cause__`.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> class Lazy(km.Optimizer):
    ...     name = "lazy"
    ...     def step(self, problem, model):
    ...         return None
    >>> inputs = "data/train", "data/lang", "exp/mono_ali", "exp/mono_denlats"
    >>> km.train(*inputs, "work/lazy", optimizer=Lazy())
    Traceback (most recent call last):
    kaldi_margin._util.errors.PluginError: optimizer lazy returned a NoneType, not a model
    """


class Skip(Exception):
    """An utterance cannot be used, but the others can. The message is the reason."""
