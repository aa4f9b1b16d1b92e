"""Translating Rx sessions to N5 (TS 29.514), for a PCF that has no Diameter."""
