"""The shipped configs. Commands take each by its name, without a path."""
