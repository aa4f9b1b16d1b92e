"""The operator's side of the events: how they are shown, searched, logged and erased."""
