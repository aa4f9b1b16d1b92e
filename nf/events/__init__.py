"""One typed record of what happened, and its way into the store. `nf.history` reads it back."""
