"""Diameter (RFC 6733): messages, connections and peers. It knows no application's rules."""
