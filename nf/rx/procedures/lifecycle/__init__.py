"""Seeing to it that every session ends at both its peers. `nf.rx.rules.lifecycle` has the rules."""
