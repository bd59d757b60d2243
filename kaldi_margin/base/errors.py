"""The errors that end a command with a message instead of a traceback."""


class Error(Exception):
    """A problem that the user can act on. The message is complete by itself."""


class InputError(Error):
    """A file or an option cannot be used. The message names it and the cause."""


class PluginError(Error):
    """A plugin broke its contract. The message names the plugin."""


class Skip(Exception):
    """An utterance cannot be used, but the others can. The message is the reason."""
